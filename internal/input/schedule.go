package input

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
)

// ParseSchedule takes five cron fields, or six with seconds first, or a descriptor such
// as "@hourly" or "@every 10s".
func ParseSchedule(spec string) (cron.Schedule, error) {
	spec = strings.Join(strings.Fields(spec), " ")
	if strings.HasPrefix(spec, "@") {
		spec = strings.ToLower(spec)
	}
	if every, ok := strings.CutPrefix(spec, "@every "); ok {
		d, err := ParseDuration(strings.ReplaceAll(every, " ", ""))
		if err != nil || d <= 0 {
			return nil, errors.New("@every takes a positive duration in s, m, h or d")
		}
		return interval(d), nil
	}
	if strings.Contains(spec, "TZ=") && !strings.Contains(spec, " ") {
		return nil, errors.New("a time zone needs a schedule after it") // the parser would panic
	}
	const fields = cron.SecondOptional | cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor
	s, err := cron.NewParser(fields).Parse(withSundayAsZero(spec))
	if err == nil && s.Next(time.Now()).IsZero() {
		err = errors.New("that date never comes")
	}
	return s, err
}

var upToSunday = regexp.MustCompile(`^(?:(\w+)-)?(?:7|sun)(?:/([1-9]\d?))?$`)

// withSundayAsZero rewrites the days of the week where they end in a Sunday, which cron lets be 7.
func withSundayAsZero(spec string) string {
	at := strings.LastIndex(spec, " ") + 1
	days := strings.Split(spec[at:], ",")
	for i, day := range days {
		m := upToSunday.FindStringSubmatch(strings.ToLower(day))
		if m == nil || at == 0 {
			continue
		}
		first := slices.Index([]string{"0", "1", "2", "3", "4", "5", "6", "7", "sun", "mon", "tue", "wed", "thu", "fri", "sat"}, cmp.Or(m[1], "7"))
		if first < 0 || (strings.Contains(m[0], "sun") && first%8 == 0) || (m[1] == "" && m[0][0] == 's') {
			continue // wrong, or right as it is
		}
		step, _ := strconv.Atoi(cmp.Or(m[2], "1"))
		var list []string
		for d := first % 8; d <= 7; d += step {
			list = append(list, strconv.Itoa(d%7))
		}
		days[i] = strings.Join(list, ",")
	}
	return spec[:at] + strings.Join(days, ",")
}

// An interval is cron's own @every, but is not rounded to whole seconds.
type interval time.Duration

func (d interval) Next(t time.Time) time.Time {
	return t.Add(max(time.Duration(d), 10*time.Millisecond))
}
