package remote_test

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
)

// What a quirk asks of a store, and what it wants.

type operation func(*testing.T, remote.Store) error

func stat(t *testing.T, s remote.Store) error {
	_, err := s.Stat(t.Context(), "f")
	return err
}

func mustStat(t *testing.T, s remote.Store) remote.Object {
	obj, err := s.Stat(t.Context(), "f")
	kit.Check(t, err)
	return obj
}

func getAll(t *testing.T, s remote.Store) error {
	_, err := get(t.Context(), s, mustStat(t, s), 0, int64(len(file)))
	return err
}

func list(t *testing.T, s remote.Store) error {
	_, err := s.List(t.Context(), "d", "")
	return err
}

func put(t *testing.T, s remote.Store) error {
	_, err := s.Put(t.Context(), "f", kit.Section(file))
	return err
}

func replace(t *testing.T, s remote.Store) error {
	_, err := s.(remote.Replacer).Replace(t.Context(), mustStat(t, s), kit.Section(file))
	return err
}

func complete(t *testing.T, s remote.Store) error {
	_, err := s.(remote.Multipart).CompleteUpload(t.Context(), "f", "1", []remote.Part{{Number: 1, ETag: "1"}})
	return err
}

func reads(t *testing.T, s remote.Store) {
	if size := mustStat(t, s).Size; size != int64(len(file)) {
		t.Errorf("the size is %d", size)
	}
	wantRange(t, s, "f", file)
}

func works(op operation) outcome {
	return func(t *testing.T, s remote.Store) { kit.Check(t, op(t, s)) }
}

func fails(op operation, kind error, says ...string) outcome {
	return func(t *testing.T, s remote.Store) {
		err := op(t, s)
		if err == nil || errors.Is(err, fs.ErrNotExist) != errors.Is(kind, fs.ErrNotExist) || (kind != nil && !errors.Is(err, kind)) ||
			!strings.Contains(err.Error(), strings.Join(says, "")) {
			t.Errorf("got %v; want %v, saying %q", err, kind, says)
		}
	}
}

// passes wants an error that is retried.
func passes(op operation) outcome {
	return func(t *testing.T, s remote.Store) {
		if err := op(t, s); err == nil || retry.Final(err) {
			t.Errorf("got %v; want an error that may pass", err)
		}
	}
}

func pauses(d time.Duration) outcome {
	return func(t *testing.T, s remote.Store) {
		if err := stat(t, s); retry.Final(err) || remote.RefusalIn(err).RetryAfter != d {
			t.Errorf("got %v; want a pause of %v", err, d)
		}
	}
}

func described(right func(remote.Object) bool) outcome {
	return func(t *testing.T, s remote.Store) {
		if obj := mustStat(t, s); !right(obj) {
			t.Errorf("got %+v", obj)
		}
	}
}

func volatile(want bool) outcome {
	return func(t *testing.T, s remote.Store) {
		described(func(o remote.Object) bool { return o.Volatile == want && o.Versioned() != want })(t, s)
		reads(t, s)
	}
}

func lists(want ...string) outcome {
	return func(t *testing.T, s remote.Store) {
		page, err := s.List(t.Context(), "d", "")
		var got []string
		for _, obj := range page.Objects {
			got = append(got, fmt.Sprint(obj.Key, " ", obj.Size))
		}
		if err != nil || fmt.Sprint(got) != fmt.Sprint(want) || page.Dirs != nil {
			t.Errorf("got %q and %q, %v", got, page.Dirs, err)
		}
	}
}
