package textfile

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Date is a moment as people and their tools write it.
type Date struct {
	// DayFirstSec and MonthFirstSec are its two readings in Unix seconds. They
	// differ only for a date like 01/02/2024.
	DayFirstSec, MonthFirstSec float64
	// DayFirst and MonthFirst say which of the readings exist.
	DayFirst, MonthFirst bool
	// HasDay and HasClock say which parts were written.
	HasDay, HasClock bool
	// Zone is a name such as CET. Names are not unique, so it is not applied.
	Zone string
}

var (
	clockPart = regexp.MustCompile(`(?:^|[ t_]|, )(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)?(?: ` +
		`?(?:z|utc|gmt)\b)?(?: ?([+-])(\d\d?):?(\d\d)?)?(?: \(?([a-z]{2,5})\b\)?)?`)
	// fileClock matches 12.30.00 and 12-30-00, as file names have them.
	fileClock = regexp.MustCompile(`[ t_](\d\d)[.-](\d\d)[.-](\d\d)$`)
	compact   = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)[ t_-](\d\d):?(\d\d):?(\d\d)`)
	months    = strings.Fields("january february march april may june july august september october november december")
	weekdays  = strings.Fields("monday tuesday wednesday thursday friday saturday sunday")
)

// ParseDate reads a day, a time of day, or both. Without an offset, that is UTC.
func ParseDate(cell string) (Date, bool) {
	const minBytes, maxBytes = len("0:00"), 64
	if len(cell) < minBytes || len(cell) > maxBytes {
		return Date{}, false
	}
	if sec, ok := ParseTime(cell); ok { // the common forms, quickly
		return Date{
			DayFirstSec:   sec,
			MonthFirstSec: sec,
			DayFirst:      true,
			MonthFirst:    true,
			HasDay:        sec >= 0,
			HasClock:      true,
		}, true
	}
	text := strings.Join(strings.Fields(strings.ToLower(cell)), " ")
	text = fileClock.ReplaceAllString(compact.ReplaceAllString(text, "$1-$2-$3 $4:$5:$6"), " $1:$2:$3")
	d := Date{DayFirst: true, MonthFirst: true}
	clockSec := 0.0
	if m := clockPart.FindStringSubmatch(text); m != nil {
		clockSec, d.HasClock = secondOfDay(m)
		if !d.HasClock {
			return Date{}, false
		}
		d.Zone = strings.ToUpper(m[8])
		text = strings.Replace(text, m[0], " ", 1)
	}
	if strings.TrimSpace(text) != "" {
		d.readDay(text)
	}
	d.DayFirstSec += clockSec
	d.MonthFirstSec += clockSec
	return d, (d.DayFirst || d.MonthFirst) && (d.HasDay || d.HasClock)
}

// secondOfDay takes a match of clockPart, and applies its offset.
func secondOfDay(m []string) (float64, bool) {
	number := func(i int) float64 {
		v, _ := strconv.ParseFloat(strings.Replace(m[i], ",", ".", 1), 64) // an absent part is 0
		return v
	}
	hour := number(1)
	minute := number(2)
	sec := number(3)
	half := m[4]
	if hour > 23 || minute > 59 || sec >= 61 || (half != "" && hour > 12) {
		return 0, false
	}
	if half != "" && hour == 12 {
		hour = 0
	}
	if half == "p" {
		hour += 12
	}
	offsetSec := number(6)*3600 + number(7)*60
	if m[5] == "-" {
		offsetSec = -offsetSec
	}
	return hour*3600 + minute*60 + sec - offsetSec, true
}

// readDay sets both readings to the midnight that starts the day.
func (d *Date) readDay(text string) {
	d.DayFirst = false
	d.MonthFirst = false
	d.HasDay = true
	var numbers []int
	month := 0
	for _, part := range strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(" ,./-", r) }) {
		abbreviates := func(name string) bool { return len(part) >= 3 && strings.HasPrefix(name, part) }
		n, err := strconv.Atoi(part)
		switch {
		case err == nil:
			numbers = append(numbers, n)
		case month == 0 && slices.ContainsFunc(months, abbreviates):
			month = 1 + slices.IndexFunc(months, abbreviates)
		case !slices.ContainsFunc(weekdays, abbreviates):
			return
		}
	}
	if month > 0 && len(numbers) == 2 {
		numbers = slices.Insert(numbers, 1, month)
	} else if month > 0 || len(numbers) != 3 {
		return
	}
	if numbers[0] > 999 {
		d.DayFirstSec, d.DayFirst = midnightSec(numbers[0], numbers[1], numbers[2])
	} else {
		d.DayFirstSec, d.DayFirst = midnightSec(numbers[2], numbers[1], numbers[0])
	}
	// Where points part a date, the month never comes first.
	if numbers[0] > 999 || month > 0 || strings.Contains(text, ".") {
		d.MonthFirstSec, d.MonthFirst = d.DayFirstSec, d.DayFirst
		return
	}
	d.MonthFirstSec, d.MonthFirst = midnightSec(numbers[2], numbers[0], numbers[1])
}

func midnightSec(year, month, day int) (float64, bool) {
	if year < 100 {
		year += 2000
	}
	at := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	return float64(at.Unix()), year >= 1900 && year <= 9999 && int(at.Month()) == month && at.Day() == day
}
