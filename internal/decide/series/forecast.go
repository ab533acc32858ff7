package series

import (
	"math"

	"gonum.org/v1/gonum/optimize"
)

const (
	dayHours = 24
	// order is how far back the moving average reaches.
	order = dayHours + 1
	// FitHours is the most history that is fitted.
	FitHours = 14 * dayHours
)

// An ARIMA is the seasonal model (0,1,1)×(0,1,1) with a period of 24.
type ARIMA struct{ Theta, SeasonalTheta float64 }

func differences(hourly []float64) (w []float64) {
	for t := order; t < len(hourly); t++ {
		w = append(w, hourly[t]-hourly[t-1]-hourly[t-dayHours]+hourly[t-order])
	}
	return w
}

// filter runs the innovations algorithm, which is the exact filter. It returns the
// forecasts of the next differences, and −2 × the log likelihood per value, but for a constant.
func (m ARIMA) filter(w []float64, ahead int) (forecasts []float64, misfit float64) {
	var covariance [order + 1]float64
	a, b := 1+m.Theta*m.Theta, 1+m.SeasonalTheta*m.SeasonalTheta
	covariance[0], covariance[1], covariance[dayHours] = a*b, m.Theta*b, m.SeasonalTheta*a
	covariance[dayHours-1], covariance[order] = m.Theta*m.SeasonalTheta, m.Theta*m.SeasonalTheta
	n := len(w) + ahead
	weights := make([][order + 1]float64, n)
	variances := make([]float64, n)
	surprises := make([]float64, n)
	squares := math.SmallestNonzeroFloat64 * float64(n)
	for t := range n {
		expected := 0.0
		variances[t] = covariance[0]
		for lag := min(t, order); lag >= 1; lag-- {
			sum := covariance[lag]
			for further := lag + 1; further <= min(t, order); further++ {
				sum -= weights[t][further] * weights[t-lag][further-lag] * variances[t-further]
			}
			weights[t][lag] = sum / variances[t-lag]
			variances[t] -= weights[t][lag] * sum
			expected += weights[t][lag] * surprises[t-lag]
		}
		if t >= len(w) {
			forecasts = append(forecasts, expected)
			continue
		}
		surprises[t] = w[t] - expected
		squares += surprises[t] * surprises[t] / variances[t]
		misfit += math.Log(variances[t]) / float64(len(w))
	}
	return forecasts, misfit + math.Log(squares)
}

// FitARIMA finds the most likely model. With less than two days of history there is none, and Forecast needs none.
func FitARIMA(hourly []float64) ARIMA {
	if len(hourly) < 2*dayHours {
		return ARIMA{}
	}
	w := differences(hourly)
	invertible := func(x []float64) ARIMA { return ARIMA{math.Sin(x[0]), math.Sin(x[1])} }
	result, _ := optimize.Minimize(optimize.Problem{Func: func(x []float64) float64 {
		_, misfit := invertible(x).filter(w, 0)
		return misfit
	}}, []float64{-0.3, -0.5}, &optimize.Settings{FuncEvaluations: 150}, &optimize.NelderMead{SimplexSize: 0.3})
	if result == nil {
		return ARIMA{}
	}
	return invertible(result.X)
}

// Forecast returns the next hours. Before two days it repeats yesterday's, and before one the last hour.
func (m ARIMA) Forecast(hourly []float64, hours int) []float64 {
	all := append(make([]float64, 0, len(hourly)+hours), hourly...)
	var expected []float64
	if len(hourly) >= 2*dayHours {
		expected, _ = m.filter(differences(hourly), hours)
	}
	for i := range hours {
		switch t := len(all); {
		case expected != nil:
			all = append(all, expected[i]+all[t-1]+all[t-dayHours]-all[t-order])
		case t >= dayHours:
			all = append(all, all[t-dayHours])
		case t > 0:
			all = append(all, all[t-1])
		default:
			all = append(all, 0)
		}
	}
	return all[len(hourly):]
}
