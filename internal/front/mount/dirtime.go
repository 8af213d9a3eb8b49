package mount

import (
	"context"
	"errors"
	"hash/maphash"
	"io/fs"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/catalog"
)

const (
	// namesPerPage is about how many names one request to an origin lists.
	namesPerPage = 1000
	// relistPatience is how long a stat of a small directory waits for its listing.
	relistPatience = time.Second
)

// A dirClock is a directory's time, which an object store does not have. Programs such as
// Python keep a listing until that time moves, so it moves whenever the listing is found changed.
type dirClock struct {
	mu       sync.Mutex
	modified time.Time
	// These are of the last listing. checked is zero until a program has read the directory.
	checked time.Time
	names   int
	sum     uint64
	// relisting is set while it is being listed for a stat.
	relisting bool
}

// newDirectory gives it the present time, since the kernel may have forgotten an earlier node that was listed.
func newDirectory(t *tree, key string) *directory {
	return &directory{tree: t, key: key, clock: dirClock{modified: time.Now()}}
}

// dirTrust is how long the kernel may keep a directory's time.
func (t *tree) dirTrust() time.Duration { return min(t.names.ListTTL(), maxTrust) }

// list returns the directory's listing, and moves its time if that has changed.
func (d *directory) list(ctx context.Context) (*catalog.Listing, error) {
	listing, err := d.names.List(ctx, d.key)
	if errors.Is(err, fs.ErrNotExist) { // it has been emptied
		listing = new(catalog.Listing)
	} else if err != nil {
		return nil, err
	}
	type mark struct {
		name           string
		size, modified int64
	}
	var sum uint64
	for e := range listing.All() {
		sum += maphash.Comparable(versionSeed, mark{e.Name, e.Version.Size, e.Version.ModTime.Unix()})
	}
	c := &d.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	if sum != c.sum && !c.checked.IsZero() {
		c.modified = time.Now()
	}
	c.checked, c.names, c.sum = time.Now(), listing.Len(), sum
	return listing, nil
}

// lastModified returns the directory's time, and whether that is due to be checked.
func (d *directory) lastModified() (_ time.Time, due bool) {
	d.clock.mu.Lock()
	defer d.clock.mu.Unlock()
	return d.clock.modified, d.dueLocked()
}

// dueLocked gives a large directory longer, so that one in use costs about a request a second.
func (d *directory) dueLocked() bool {
	c := &d.clock
	return !c.checked.IsZero() && !c.relisting && time.Since(c.checked) >= d.dirTrust()*time.Duration(1+c.names/namesPerPage)
}

// modified returns the directory's time, after it has listed it again if that is due. Every
// path through the directory comes here, so a large one is listed in the background.
func (d *directory) modified() time.Time {
	c := &d.clock
	c.mu.Lock()
	due, small := d.dueLocked(), c.names < namesPerPage
	c.relisting = c.relisting || due
	c.mu.Unlock()
	if due {
		listed := make(chan struct{})
		go func() {
			defer close(listed)
			_, _ = d.list(context.Background()) // a readdir will report it
			c.mu.Lock()
			defer c.mu.Unlock()
			c.checked, c.relisting = time.Now(), false
		}()
		if small && !d.names.OriginIsDown() {
			select {
			case <-listed:
			case <-time.After(relistPatience):
			}
		}
	}
	modified, _ := d.lastModified()
	return modified
}
