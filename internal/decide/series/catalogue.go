package series

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// An Episode is one title's place in a series.
type Episode struct {
	Series    string `json:"series"`
	Number    int    `json:"number"`
	Remaining int    `json:"remaining"` // episodes after it, counted up to Reach
	digits    int
}

// A Catalogue knows titles by their manifests' paths, with the host in front if the route has one.
type Catalogue interface {
	Find(path string) (Episode, bool)
	// Path returns where another episode of e's series is.
	Path(e Episode, number int) string
}

// OpenCatalogue takes a pattern with {episode}, or else the name of a CSV file.
func OpenCatalogue(patternOrFile string) (Catalogue, error) {
	if strings.Contains(patternOrFile, "{") {
		return parsePattern(patternOrFile)
	}
	c, err := readList(patternOrFile)
	if err != nil {
		return nil, fmt.Errorf(
			"--series takes a catalogue file, or a pattern such as /shows/{series}/e{episode}/manifest.mpd: %w", err)
	}
	return c, nil
}

// A pattern cannot know where a series ends.
type pattern struct {
	text string
	*regexp.Regexp
}

func parsePattern(text string) (Catalogue, error) {
	expression := strings.NewReplacer(`\{series\}`, `(?P<series>.+)`, `\{episode\}`, `(?P<episode>\d{1,9})`).Replace(
		regexp.QuoteMeta(text))
	if !strings.Contains(text, "{episode}") || strings.Contains(expression, `\{`) || strings.Contains(text, "://") {
		return nil, errors.New("a series pattern is a manifest's path with {episode} and perhaps {series}, " +
			"such as /shows/{series}/e{episode}/manifest.mpd")
	}
	// Lazy, so that a series' name does not take the first digits of the number.
	compiled, err := regexp.Compile("^" + strings.ReplaceAll(expression, ".+)", ".+?)") + "$")
	return pattern{text, compiled}, err
}

func (p pattern) Find(path string) (Episode, bool) {
	match := p.FindStringSubmatch(path)
	if match == nil {
		return Episode{}, false
	}
	digits := match[p.SubexpIndex("episode")]
	e := Episode{Remaining: Reach, digits: len(digits)}
	e.Number, _ = strconv.Atoi(digits)
	if p.SubexpIndex("series") > 0 {
		e.Series = match[p.SubexpIndex("series")]
	}
	return e, true
}

func (p pattern) Path(e Episode, number int) string {
	return strings.NewReplacer("{series}", e.Series, "{episode}", fmt.Sprintf("%0*d", e.digits, number)).Replace(p.text)
}

// A list numbers each series' episodes from 1 in their order, so the file's numbers may have gaps.
type list struct {
	episodes map[string]Episode
	paths    map[string][]string
}

func readList(file string) (*list, error) {
	t, err := textfile.ReadTable(file, "series", "episode", "manifest")
	if err != nil {
		return nil, err
	}
	l := &list{map[string]Episode{}, map[string][]string{}}
	numbers := map[string][]int{}
	for _, row := range t.Rows {
		number, err := EpisodeNumber(t, row, 1)
		if err != nil {
			return nil, err
		}
		name, path := textfile.ColumnName(row.Cells[0]), row.Cells[2]
		at, repeated := slices.BinarySearch(numbers[name], number)
		switch _, listed := l.episodes[path]; {
		case repeated && l.paths[name][at] == path:
		case repeated || listed:
			return nil, t.Errorf(row, "this episode or manifest is listed twice; keep one")
		case !strings.Contains(path, "/") || strings.Contains(path, "://") || strings.ContainsAny(path, "? "):
			return nil, t.Errorf(row,
				"manifest is %.80q; write its path at the edge without a query, such as /shows/a/1/manifest.mpd", path)
		default:
			numbers[name] = slices.Insert(numbers[name], at, number)
			l.paths[name] = slices.Insert(l.paths[name], at, path)
			l.episodes[path] = Episode{}
		}
	}
	for name, paths := range l.paths {
		for i, path := range paths {
			l.episodes[path] = Episode{Series: name, Number: i + 1, Remaining: min(Reach, len(paths)-1-i)}
		}
	}
	return l, nil
}

// EpisodeNumber returns a cell that must be a whole number.
func EpisodeNumber(t *textfile.Table, row textfile.Row, column int) (int, error) {
	number, err := t.Number(row, column, 0, 1e9)
	if err == nil && number != math.Trunc(number) {
		err = t.Errorf(row, "episode is %q; write a whole number, such as 105 for season 1, episode 5",
			row.Cells[column])
	}
	return int(number), err
}

func (l *list) Find(path string) (Episode, bool) {
	e, ok := l.episodes[path]
	return e, ok
}

func (l *list) Path(e Episode, number int) string {
	if paths := l.paths[e.Series]; number >= 1 && number <= len(paths) {
		return paths[number-1]
	}
	return ""
}
