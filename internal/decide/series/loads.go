package series

import "time"

// Loads is the origin's traffic by the hour. Its fields are exported to be stored.
type Loads struct {
	HourlyMbps []float64 `json:"hourly_mbps"` // up to the hour before Hour
	Hour       int64     `json:"hour"`        // since 1970
	Mbit       float64   `json:"mbit"`        // in Hour so far
	Seconds    float64   `json:"seconds"`     // for which the edge has run in it

	forecastMbps []float64
}

// Add counts the traffic of the seconds up to now.
func (l *Loads) Add(sizeBytes int64, seconds float64, now time.Time) {
	if hour := now.Unix() / 3600; hour > l.Hour {
		if l.Seconds > 0 {
			l.HourlyMbps = append(l.HourlyMbps, l.meanMbps())
			// The hours in which the edge did not run are taken to have been as usual.
			for range min(hour-l.Hour-1, FitHours+(hour-l.Hour-1)%dayHours) {
				l.HourlyMbps = append(l.HourlyMbps,
					ARIMA{}.Forecast(l.HourlyMbps[max(0, len(l.HourlyMbps)-dayHours):], 1)...)
			}
		}
		*l = Loads{HourlyMbps: l.HourlyMbps[max(0, len(l.HourlyMbps)-FitHours):], Hour: hour}
	}
	l.Mbit, l.Seconds = l.Mbit+float64(sizeBytes)*8/1e6, l.Seconds+seconds
}

// meanMbps takes at least five minutes, so that one viewer's start is not mistaken for a rate.
func (l *Loads) meanMbps() float64 { return l.Mbit / max(l.Seconds, 300) }

// Expected returns the rates of this hour and the next. If this hour has been busier than forecast, that counts.
func (l *Loads) Expected() (nowMbps, nextMbps float64) {
	if l.forecastMbps == nil {
		l.forecastMbps = FitARIMA(l.HourlyMbps).Forecast(l.HourlyMbps, 2)
	}
	nowMbps = max(l.forecastMbps[0], l.meanMbps())
	if len(l.HourlyMbps) < dayHours {
		return nowMbps, nowMbps
	}
	return nowMbps, max(0, l.forecastMbps[1])
}
