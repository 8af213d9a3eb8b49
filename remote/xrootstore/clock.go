package xrootstore

import (
	"sync"
	"time"
)

const (
	// tickLag is how far a file system's clock may be behind its machine's.
	tickLag = 20 * time.Millisecond
	// maxSkew is how far off a server's clock is expected to be at most. An older file needs no wait.
	maxSkew = time.Hour
)

// clocks has what is known of each server's clock. A file's time is whole seconds, and so tells
// versions apart only once that second is over at the server, whose clock need not be ours.
type clocks struct {
	mu sync.Mutex
	// latest has, for each server, the file time that puts its clock furthest on, and when we saw that.
	latest map[string]sighting
}

type sighting struct{ mark, at time.Time }

// racy takes in that the server has a file with that time. It returns how long
// it may be until a write there is sure to give a later one.
func (c *clocks) racy(server string, mark time.Time) time.Duration {
	now := time.Now()
	if mark.Sub(now).Abs() > maxSkew {
		return 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	last, known := c.latest[server]
	theirs := last.mark.Add(now.Sub(last.at)) // at least
	// A clock can be set back, so old evidence lapses.
	if !known || mark.After(theirs) || now.Sub(last.at) > maxSkew {
		if c.latest == nil {
			c.latest = map[string]sighting{}
		}
		c.latest[server], theirs = sighting{mark, now}, mark
	}
	return max(mark.Add(time.Second+tickLag).Sub(theirs), 0)
}
