package input

import (
	"testing"
	"time"
)

func TestSundayIsAlsoSeven(t *testing.T) {
	for days, want := range map[string]string{
		"7": "Sun", "0": "Sun", "SUN": "Sun", "5-7": "FriSatSun", "fri-sun": "FriSatSun", "1,7": "MonSun", "1-7/3": "MonThuSun",
		"0-7": "MonTueWedThuFriSatSun", "sun-sun": "Sun", "8": "", "9-7": "", "7-1": "",
	} {
		var got string
		if s, err := ParseSchedule("TZ=UTC 7 7 * * " + days); err == nil {
			monday := time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)
			for at := s.Next(monday); at.Day() <= 7; at = s.Next(at) {
				got += at.Format("Mon")
			}
		}
		if got != want {
			t.Errorf("%s is %q, not %q", days, got, want)
		}
	}
}

func TestEveryTakesDays(t *testing.T) {
	if s, err := ParseSchedule("@every 7d 12h"); err != nil || s != interval(180*time.Hour) {
		t.Errorf("got %v, %v", s, err)
	}
}
