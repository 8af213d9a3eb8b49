package replay

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/policies"
)

// A date such as 03/01/2026 can be read in two ways, and only the whole log may tell which is meant.
const (
	monthFirst = iota
	dayFirst
)

// times are those of a log's lines, in each reading of its dates. A reading that some date rules out has fewer.
type times struct{ readings [2][]time.Time }

func (ts *times) len() int { return max(len(ts.readings[monthFirst]), len(ts.readings[dayFirst])) }

// add takes a time that can be read in only one way.
func (ts *times) add(t time.Time) error { return ts.addEither([2]time.Time{t, t}) }

// addEither takes a time in both readings, of which one may be zero.
func (ts *times) addEither(either [2]time.Time) error {
	n := ts.len()
	for i, t := range either {
		all := ts.readings[i]
		if t.IsZero() || len(all) < n {
			continue
		}
		if n > 0 && (t.Year() == 0) != (all[0].Year() == 0) {
			return errors.New("either every time has a date, or none")
		} else if n > 0 && t.Year() == 0 { // it belongs to the day that brings it nearest to the line before
			t = t.Add(all[n-1].Sub(t).Round(24 * time.Hour))
			if all[n-1].Sub(t) > time.Hour {
				t = t.Add(24 * time.Hour)
			}
		}
		ts.readings[i] = append(all, t)
	}
	if ts.len() == n {
		return errors.New("some dates have the day first, and some the month")
	}
	return nil
}

// offsets returns how long after the earliest each time is.
func (ts *times) offsets() (found []time.Duration, _ error) {
	for _, all := range ts.readings {
		if len(all) < ts.len() {
			continue
		}
		first, offsets := slices.MinFunc(all, time.Time.Compare), make([]time.Duration, len(all))
		for i, t := range all {
			offsets[i] = t.Sub(first)
		}
		if found != nil && !slices.Equal(found, offsets) {
			return nil, errors.New("its dates could have the day or the month first: write them as 2026-03-01")
		}
		found = offsets
	}
	return found, nil
}

// date matches whatever one of dateLayouts could.
const date = `\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4}`

var (
	clockLayouts = []string{"15:04:05", "15:04", "3:04:05 PM", "3:04 PM", "15:04:05Z07:00", "15:04:05Z0700", "15:04:05 Z07:00", "15:04:05 Z0700", "15:04:05Z07", "15:04:05 UTC"}
	dateLayouts  = [][2]string{
		{"2006-1-2", "2006-1-2"}, {"2006/1/2", "2006/1/2"}, {"2.1.2006", "2.1.2006"}, {"2.1.06", "2.1.06"},
		{"1/2/2006", "2/1/2006"}, {"1/2/06", "2/1/06"}, {"1-2-2006", "2-1-2006"},
		{"2-Jan-2006", "2-Jan-2006"}, {"2-Jan-06", "2-Jan-06"}, {"2 Jan 2006", "2 Jan 2006"}, {"2 January 2006", "2 January 2006"},
		{"Jan 2, 2006", "Jan 2, 2006"}, {"January 2, 2006", "January 2, 2006"},
	}
	dated = regexp.MustCompile(`^(` + date + `)[T ](.*)$`)
)

func (ts *times) parse(text string) error {
	text = strings.Join(strings.Fields(text), " ")
	if n, err := strconv.ParseFloat(text, 64); err == nil {
		return ts.addNumber(text, n)
	}
	clockText, dates := text, [][2]string{{}}
	if m := dated.FindStringSubmatch(text); m != nil {
		clockText, dates = m[2], dateLayouts
	}
	for _, layout := range clockLayouts {
		clock, err := time.Parse(layout, strings.ToUpper(clockText))
		if err != nil {
			continue
		}
		for _, layouts := range dates {
			if either := withDate(clock, layouts, strings.TrimRight(strings.TrimSuffix(text, clockText), "T ")); either != [2]time.Time{} {
				return ts.addEither(either)
			}
		}
	}
	return errNoTime(text)
}

// withDate returns clock on the date that text is in each layout. With no date, it is in year 0, and so is the day before.
func withDate(clock time.Time, layouts [2]string, text string) (either [2]time.Time) {
	for i, layout := range layouts {
		if day, err := time.Parse(layout, text); text == "" {
			either[i] = clock.AddDate(0, 1, 0)
		} else if err == nil {
			either[i] = clock.AddDate(day.Year(), int(day.Month())-1, day.Day()-1)
		}
	}
	return either
}

// addNumber takes Unix time in seconds or a fraction of those, or the days since 1900 that a spreadsheet counts.
func (ts *times) addNumber(text string, n float64) error {
	const unixDay, firstDay, lastDay = 25569, 30_000, 80_000
	if strings.ContainsAny(text, "Ee") {
		return fmt.Errorf("%.40q has lost digits of its time: in the spreadsheet, show the column as whole numbers", text)
	} else if n > firstDay && n < lastDay && strings.Contains(text, ".") {
		return ts.add(time.UnixMilli(int64(math.Round((n - unixDay) * 86400e3))))
	}
	for _, perSecond := range []float64{1, 1e3, 1e6, 1e9} {
		if seconds := n / perSecond; seconds > 1e8 && seconds < 1e10 {
			return ts.add(time.UnixMicro(int64(math.Round(seconds * 1e6))))
		}
	}
	return errNoTime(text)
}

func errNoTime(text string) error {
	return fmt.Errorf("%.40q is not a time, such as 10:03:45, 2026-03-01T10:03:45Z or Unix seconds", text)
}

var (
	// grouped has marks between its thousands, and unclear could as well have three decimals.
	grouped = regexp.MustCompile(`^\d{1,3}([,' \x{a0}\x{202f}]\d{3})+(\.\d*)?$`)
	unclear = regexp.MustCompile(`^\d{1,3}\.\d{3}$`)
	marks   = strings.NewReplacer(",", "", "'", "", " ", "", "\u00a0", "", "\u202f", "")
)

// plainNumber returns text with a decimal point, and no marks between its thousands.
func plainNumber(text string, decimalComma bool) (string, error) {
	number := text
	if decimalComma && (strings.Contains(text, ",") || strings.Count(text, ".") > 1 || unclear.MatchString(text)) {
		number = strings.NewReplacer(",", ".", ".", ",").Replace(text)
	}
	if unclear.MatchString(number) {
		return "", fmt.Errorf("%q could have thousands or decimals: write the size with digits alone", text)
	} else if grouped.MatchString(number) {
		number = marks.Replace(number)
	}
	return number, nil
}

var inBytes = regexp.MustCompile(`^(?i:b|bytes?)?$`)

// parseSize is that of a configuration, but takes any whole number as bytes, however a spreadsheet shows it.
// unit is empty unless the log gives it apart from the number.
func parseSize(text, unit string, decimalComma bool) (int64, error) {
	number, err := plainNumber(text, decimalComma)
	if err != nil {
		return 0, err
	}
	if !inBytes.MatchString(unit) {
		number += " " + unit
	}
	if n, err := strconv.ParseUint(number, 10, 59); err == nil {
		return int64(n), nil
	} else if n, err := strconv.ParseFloat(number, 64); err == nil && n >= 0 && n < 1<<59 && n == math.Trunc(n) {
		return int64(n), nil
	}
	var size policies.Size
	err = size.UnmarshalText([]byte(number))
	if err == nil && size >= 1<<59 {
		err = fmt.Errorf("%q is too large", text)
	}
	return int64(size), err
}
