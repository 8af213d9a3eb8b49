package input

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"time"
)

var leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(.*)$`)

// ParseDuration is [time.ParseDuration] for what is not negative, and takes days too: "7d", "1d12h".
func ParseDuration(s string) (time.Duration, error) {
	var days float64
	if m := leadingDays.FindStringSubmatch(s); m != nil {
		days, _ = strconv.ParseFloat(m[1], 64)
		s = m[2]
		if s == "" {
			s = "0"
		}
	}
	rest, err := time.ParseDuration(s)
	if err != nil {
		return 0, err
	}
	whole := days * float64(24*time.Hour)
	if rest < 0 || whole+float64(rest) >= math.MaxInt64 {
		return 0, errors.New("out of range")
	}
	return time.Duration(whole) + rest, nil
}
