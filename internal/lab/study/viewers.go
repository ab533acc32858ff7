// Package study trains the series learner, and compares it with the algorithms of Hu et al.
package study

import (
	"cmp"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/decide/series"
)

// A Viewing is one viewer's slots in one series.
type Viewing []series.Visit

// The generated viewers. The paper gives 35% for staying and 47% for the next three
// episodes together; here each of those three is half as likely as the one before.
const (
	episodes, slotsPerViewing = 30, 30
	slotsPerDay               = 32
	goOn                      = 0.7 // the chance that the next slot follows at once
	loadNoise                 = 0.15
)

var stepChances = [series.Reach + 1]float64{0.35, 0.47 * 4 / 7, 0.47 * 2 / 7, 0.47 / 7}

// usualLoad peaks at 21:00. Its median makes an episode's transmission cost about the paper's 0.048.
func usualLoad(hour int) float64 { return 0.26 * math.Exp(math.Cos(float64(hour%24-21)*math.Pi/12)) }

func hourOf(slot int) int { return slot * 24 / slotsPerDay }

// startChances says in which slot of a day a session begins: when others watch too.
var startChances = func() (chances [slotsPerDay]float64) {
	total := 0.0
	for slot := range chances {
		total += usualLoad(hourOf(slot))
	}
	for slot := range chances {
		chances[slot] = usualLoad(hourOf(slot)) / total
	}
	return chances
}()

func draw(rng *rand.Rand, chances []float64) int {
	left := rng.Float64()
	for i, chance := range chances {
		left -= chance
		if left < 0 {
			return i
		}
	}
	return len(chances)
}

// GenerateLoads returns so many days of hourly loads.
func GenerateLoads(rng *rand.Rand, days int) []float64 {
	loads := make([]float64, 24*days)
	for hour := range loads {
		loads[hour] = usualLoad(hour) * math.Exp(loadNoise*rng.NormFloat64())
	}
	return loads
}

// withLoads gives each visit a generated load for its hour, and the ARIMA forecast of the next.
func withLoads(viewings []Viewing, rng *rand.Rand) []Viewing {
	const hours = 60 * 24
	loads := GenerateLoads(rng, (series.FitHours+hours)/24)
	forecasts := make([]float64, hours)
	model := series.FitARIMA(loads[:series.FitHours])
	for hour := range forecasts {
		forecasts[hour] = max(0, model.Forecast(loads[hour+1:][:series.FitHours], 1)[0])
	}
	for _, viewing := range viewings {
		for i := range viewing {
			hour := viewing[i].At.Unix() / 3600 % hours
			viewing[i].Load, viewing[i].NextLoad = loads[series.FitHours+hour], forecasts[hour]
		}
	}
	return viewings
}

// Generate returns viewers who behave as the paper's figures say.
func Generate(seed uint64, count int) []Viewing {
	rng := rand.New(rand.NewPCG(seed, 7))
	viewings := make([]Viewing, count)
	for i := range viewings {
		number := 1
		slot := rng.IntN(60)*slotsPerDay + draw(rng, startChances[:slotsPerDay-1])
		for range slotsPerViewing {
			viewings[i] = append(viewings[i], series.Visit{
				Episode: series.Episode{Number: number, Remaining: episodes - number},
				At:      time.Unix(0, 0).Add(time.Duration(slot) * series.SlotLength),
			})
			slot++
			if rng.Float64() >= goOn {
				slot = (slot/slotsPerDay+1)*slotsPerDay + draw(rng, startChances[:slotsPerDay-1])
			}
			from, step := number, draw(rng, stepChances[:])
			number += step
			if step > series.Reach || number > episodes {
				for number = from; number >= from && number <= from+series.Reach; {
					number = 1 + rng.IntN(episodes)
				}
			}
		}
	}
	return withLoads(viewings, rng)
}

// Group sorts visits by viewer, series and time.
func Group(visits []series.Visit) (viewings []Viewing) {
	groups := map[string]Viewing{}
	for _, v := range visits {
		key := v.Viewer + "\n" + v.Episode.Series
		groups[key] = append(groups[key], v)
	}
	for _, key := range slices.Sorted(maps.Keys(groups)) {
		slices.SortFunc(groups[key], func(a, b series.Visit) int {
			return cmp.Or(a.At.Compare(b.At), cmp.Compare(a.Episode.Number, b.Episode.Number))
		})
		viewings = append(viewings, slices.CompactFunc(groups[key], func(a, b series.Visit) bool {
			return a.At.Equal(b.At) && a.Episode == b.Episode
		}))
	}
	return viewings
}

// ReadHistory reads a CSV file with a row for each time a viewer began an episode.
// A series is the episodes that occur in it. The file has no loads, so they are generated.
func ReadHistory(path string, seed uint64) ([]Viewing, error) {
	t, err := textfile.ReadTable(path, "viewer", "series", "episode", "time")
	if err != nil {
		return nil, err
	}
	visits := make([]series.Visit, len(t.Rows))
	numbers := map[string][]int{}
	for i, row := range t.Rows {
		number, numberErr := series.EpisodeNumber(t, row, 2)
		sec, err := t.UnixSec(row, 3)
		if err = cmp.Or(numberErr, err); err != nil {
			return nil, err
		}
		name := textfile.ColumnName(row.Cells[1])
		visits[i] = series.Visit{
			Viewer:  textfile.ColumnName(row.Cells[0]),
			Episode: series.Episode{Series: name, Number: number},
			At:      time.Unix(int64(sec), 0),
		}
		if at, known := slices.BinarySearch(numbers[name], number); !known {
			numbers[name] = slices.Insert(numbers[name], at, number)
		}
	}
	for i := range visits {
		e := &visits[i].Episode
		at, _ := slices.BinarySearch(numbers[e.Series], e.Number)
		e.Number, e.Remaining = at+1, len(numbers[e.Series])-at-1
	}
	return withLoads(Group(visits), rand.New(rand.NewPCG(seed, 8))), nil
}

func situation(v series.Visit, inCache series.Prefetched) series.Situation {
	return series.Situation{
		Near:      inCache.Near(v.Episode.Number),
		Remaining: v.Episode.Remaining,
		Load:      v.Load,
		NextLoad:  v.NextLoad,
	}
}

// Lessons returns every step from one slot to the next.
func Lessons(viewings []Viewing) (lessons []series.Lesson) {
	for _, v := range viewings {
		for t := range len(v) - 1 {
			lessons = append(lessons, series.Lesson{
				From: situation(v[t], nil),
				Step: v[t+1].Episode.Number - v[t].Episode.Number,
				To:   situation(v[t+1], nil),
			})
		}
	}
	return lessons
}
