package traces

import (
	"cmp"
	"errors"
	"slices"
)

// fcc reads the raw exports of Measuring Broadband America. A household's tests
// are hours apart, so its trace joins them end to end, each as long as it ran.
func (t *table) fcc(opts Options) (contents, error) {
	if err := t.dropFailedTests(opts); err != nil {
		return contents{}, err
	}
	timeColumns, err := t.timeColumns(opts)
	if err != nil {
		return contents{}, err
	}
	startsSec, err := t.timesSec(timeColumns, opts)
	if err != nil {
		return contents{}, err
	}
	// A test has a row for each interval. Its fetch_time and bytes_sec count from the start of the test.
	ranUS, errRan := t.numbersOf("fetch_time")
	sequences, errSequence := t.numbersOf("sequence")
	meansBytesPerSec, errMean := t.numbersOf("bytes_sec", "bytes_sec_interval")
	latestBytesPerSec, errLatest := t.numbersOf("bytes_sec_interval", "bytes_sec")
	if err := cmp.Or(errRan, errSequence, errMean, errLatest, t.requireFilled(t.column("unit_id"))); err != nil {
		return contents{}, err
	}
	c := contents{format: "fcc", assumed: t.assumed}
	for _, g := range t.groups(t.column("unit_id")) {
		slices.SortStableFunc(g.rows, func(a, b int) int {
			return cmp.Or(cmp.Compare(startsSec[a], startsSec[b]), cmp.Compare(sequences[a], sequences[b]))
		})
		l, before := link{name: g.name}, g.rows[0]
		for _, i := range g.rows {
			spanUS, bytesPerSec := ranUS[i], meansBytesPerSec[i]
			if sequences[i] == sequences[before]+1 && ranUS[i] > ranUS[before] {
				spanUS, bytesPerSec = ranUS[i]-ranUS[before], latestBytesPerSec[i]
			}
			if spanUS > 0 {
				l.samples = append(l.samples, Sample{Seconds: spanUS / 1e6, Mbps: bytesPerSec * 8 / 1e6})
			}
			before = i
		}
		c.links = append(c.links, l)
	}
	return c, nil
}

// dropFailedTests removes the rows that measured nothing.
func (t *table) dropFailedTests(opts Options) error {
	if !t.has("successes") {
		return nil
	}
	successes, err := t.numbersOf("successes")
	if err != nil {
		return err
	}
	var kept []row
	for i, r := range t.rows {
		if successes[i] > 0 {
			kept = append(kept, r)
		}
	}
	if len(kept) == 0 {
		return errors.New("every test in it failed (successes is 0); export other rows")
	}
	if len(kept) < len(t.rows) {
		opts.notef("left out %d of %d rows because their test failed", len(t.rows)-len(kept), len(t.rows))
	}
	t.rows = kept
	return nil
}

// numbersOf returns the first of the named columns that the table has, or else zeros.
func (t *table) numbersOf(names ...string) ([]float64, error) {
	for _, name := range names {
		if column := t.column(name); column >= 0 {
			return t.numbers(column, name, false)
		}
	}
	return make([]float64, len(t.rows)), nil
}
