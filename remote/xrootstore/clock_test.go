package xrootstore

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestATimeIsRacyForASecondByTheServersClock(t *testing.T) {
	for _, skew := range []time.Duration{-5 * time.Minute, 0, 5 * time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			var c clocks
			want := func(what string, mark time.Time, wait time.Duration) {
				t.Helper()
				if got := c.racy("server", mark); got != wait {
					t.Errorf("with a skew of %v, %s: wait %v, want %v", skew, what, got, wait)
				}
			}
			written := time.Now().Add(skew)
			want("a new file", written, time.Second+tickLag)
			want("an older one", written.Add(-2*time.Second), 0)
			time.Sleep(time.Second)
			want("the first, a second later", written, tickLag)
			time.Sleep(time.Second)
			want("a rewrite", time.Now().Add(skew), time.Second+tickLag)
		})
	}
}
