package input

import (
	"errors"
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
		d, err := time.ParseDuration(strings.ReplaceAll(every, " ", ""))
		if err != nil || d <= 0 {
			return nil, errors.New("@every takes a positive duration in s, m or h")
		}
		return interval(d), nil
	}
	if strings.Contains(spec, "TZ=") && !strings.Contains(spec, " ") {
		return nil, errors.New("a time zone needs a schedule after it") // the parser would panic
	}
	const fields = cron.SecondOptional | cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor
	s, err := cron.NewParser(fields).Parse(spec)
	if err == nil && s.Next(time.Now()).IsZero() {
		err = errors.New("that date never comes")
	}
	return s, err
}

// An interval is cron's own @every, but is not rounded to whole seconds.
type interval time.Duration

func (d interval) Next(t time.Time) time.Time {
	return t.Add(max(time.Duration(d), 10*time.Millisecond))
}
