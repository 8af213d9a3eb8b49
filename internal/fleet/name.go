package fleet

import (
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
)

const nameFile = "tiercache-node"

var validName = regexp.MustCompile(`^[a-z2-7]{12}$`)

// identify returns a card with the name that is kept in the cache's directory, or else a new one.
func (f *Fleet) identify() card {
	c := card{Born: time.Now(), Started: time.Now()}
	if info, err := os.Stat(filepath.Join(filepath.Dir(f.namePath), codec.FormatFile)); err == nil {
		c.Born = info.ModTime()
	}
	text, _ := os.ReadFile(f.namePath)
	c.Name = strings.TrimSpace(string(text))
	if !validName.MatchString(c.Name) {
		c.Name = f.newName()
	}
	return c
}

func (f *Fleet) newName() string {
	name := strings.ToLower(rand.Text()[:12])
	if err := os.WriteFile(f.namePath, []byte(name+"\n"), 0o600); err != nil {
		f.log.Warn("cannot save this node's name, so it will own other stripes after a restart", "error", err)
	}
	return name
}

// yieldName takes a new name if an older process has this one's, as when a disk image is cloned.
// That process must answer, since it may only be this node's own from before a crash.
func (f *Fleet) yieldName() {
	var twin *member
	f.mu.Lock()
	for _, m := range f.mu.members {
		if self := &f.mu.self; m.Name == self.Name && m.Address != self.Address && m.Started.Before(self.Started) {
			twin = m
		}
	}
	f.mu.Unlock()
	ctx, cancel := context.WithTimeout(f.life, minSilence)
	defer cancel()
	if twin == nil || f.call(ctx, twin, changedRoute, news{}.encode()) != nil {
		return
	}
	name := f.newName()
	f.log.Warn("another member has this node's name, as after a copy of the cache directory; this one has taken a new name", "name", name, "other", twin.Address)
	f.mu.Lock()
	f.mu.self.Name = name
	f.view.Store(nil)
	f.mu.Unlock()
	f.offering.Lock()
	defer f.offering.Unlock()
	_ = f.list.UpdateNode(time.Millisecond) // the news goes on spreading
}
