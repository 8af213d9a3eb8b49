package xroot

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/xrootx"
)

// Up to maxWarming files wait to be fetched, warmers at a time.
const maxWarming, warmers = 16384, 4

// prepare evicts files, or has them fetched in the background.
func (r *request) prepare() error {
	const cancel, stage, evict = 1, 8, 1
	if err := r.lacks(r.set, front.Admin); err != nil {
		return err
	} else if r.set.AdminListen != "" && r.token == "" {
		return xrootx.Errorf(xrootx.NotAuthorized, "beside server.admin_listen, this needs the admin token")
	} else if r.Params[0]&cancel != 0 {
		return xrootx.Errorf(xrootx.Unsupported, "a prepare cannot be cancelled")
	}
	paths := strings.FieldsFunc(xrootx.Text(r.Data), func(c rune) bool { return c == '\n' })
	if len(paths) == 0 {
		return xrootx.Errorf(xrootx.ArgMissing, "a prepare needs a path")
	}
	for _, raw := range paths {
		path, t, err := r.target(raw)
		if err != nil {
			return err
		}
		if r.Params.Uint16(4)&evict != 0 {
			err = t.Shard.Evict(t.Name)
		} else {
			select {
			case r.warming <- path:
			default:
				err = xrootx.Errorf(xrootx.Overloaded, "%d files wait to be fetched already", maxWarming)
			}
		}
		t.Done()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if r.Params[0]&stage != 0 {
		return r.reply([]byte(rand.Text()))
	}
	return r.reply(nil)
}

func (s *Server) warm() {
	for {
		select {
		case <-s.draining.Done():
			return
		case path := <-s.warming:
			if err := s.fetch(path); err != nil && s.draining.Err() == nil {
				s.node.Logger.Warn("a file that was to be prepared was not fetched", "path", path, "error", err)
			}
		}
	}
}

func (s *Server) fetch(path string) error {
	t, err := s.node.Locate(path)
	if err != nil {
		return err
	}
	defer t.Done()
	f, err := t.Shard.Open(s.draining, t.Name, engine.OpenOptions{Intent: fetch.Random})
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Prefetch(s.draining, 0, f.Size())
}
