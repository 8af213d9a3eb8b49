package safety_test

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"testing"
	"testing/synctest"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
)

// A careless store has no conditional delete, and may ignore the condition of a create. before runs before a delete.
type careless struct {
	remote.Store
	overwrites bool
	before     func(key string)
}

func (c *careless) Put(ctx context.Context, key string, body *io.SectionReader) (remote.Object, error) {
	if c.overwrites {
		_ = c.Store.Delete(ctx, key)
	}
	return c.Store.Put(ctx, key, body)
}

func (c *careless) Delete(ctx context.Context, key string) error {
	if c.before != nil {
		c.before(key)
	}
	return c.Store.Delete(ctx, key)
}

func write(t *testing.T, s *tiercache.Shard, name, data string) error {
	w, err := s.Create(t.Context(), name)
	if err != nil {
		return err
	}
	_, err = io.WriteString(w, data)
	return errors.Join(err, w.Close())
}

func commit(t *testing.T, s *tiercache.Shard, names ...string) error {
	_, err := s.Commit(t.Context(), names)
	return err
}

func TestAStoreThatIgnoresConditionsTakesNoWriteUnlessVouchedFor(t *testing.T) {
	store, dir := directory(t, "s/old")
	overwriting := tiercache.WithStore("o", &careless{Store: store, overwrites: true})
	_, s := open(t, t.TempDir(), "origins: {o: {writable: true}}", overwriting)
	wantError(t, write(t, s, "f", "data"), "conditional_writes: off")
	wantError(t, commit(t, s, "old"), "conditional_writes: off")
	if left, _ := os.ReadDir(dir + "/s"); len(left) != 1 {
		t.Errorf("the origin has %v", left)
	}
	_, s = open(t, t.TempDir(), "origins: {o: {writable: true, conditional_writes: off}}", overwriting)
	kit.Check(t, errors.Join(write(t, s, "f", "data"), commit(t, s, "f")))
}

func TestACommitYieldsToADeleteThatMayStillLand(t *testing.T) {
	store, _ := directory(t)
	slow := &careless{Store: store}
	_, a := open(t, t.TempDir(), "origins: {o: {writable: true}}", tiercache.WithStore("o", slow))
	_, b := open(t, t.TempDir(), "origins: {o: {writable: true}}", tiercache.WithStore("o", &careless{Store: store}))
	kit.Check(t, errors.Join(write(t, a, "base", "0"), commit(t, a, "base"), write(t, a, "f", "left over")))
	_, err := b.Recover(t.Context())
	kit.Check(t, err)
	var during error
	slow.before = func(key string) {
		if key == "s/f" {
			kit.Check(t, errors.Join(b.Remove(t.Context(), "f"), write(t, b, "f", "the new writer's")))
			during = commit(t, b, "base", "f")
		}
	}
	kit.Check(t, a.Remove(t.Context(), "f"))
	if !errors.Is(during, tiercache.ErrCommitConflict) {
		t.Errorf("a commit of the name that was being deleted gives %v", during)
	}
}

func TestAFallbackIsUsedOnlyIfItHasTheSameFile(t *testing.T) {
	ours, other := kit.Data(1, mib), kit.Data(2, mib)
	digest := func(data []byte) string { return fmt.Sprintf(`"%x"`, md5.Sum(data)) }
	for name, c := range map[string]struct {
		ourTag, theirTag string
		theirs           []byte
		refusal          string
	}{
		"one ETag":            {`"v1"`, `"v1"`, ours, ""},
		"our ETag is its MD5": {digest(ours), `"x"`, ours, ""},
		"another MD5":         {digest(ours), digest(other), other, "it is another file"},
		"nothing in common":   {`"v1"`, `"x"`, other, "nothing shows"},
		"one time and size":   {`"6592f0a0-100000"`, `"6592f0a0-100000"`, other, "nothing shows"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				site, archive := new(kit.Origin), new(kit.Origin)
				site.PutAs("s/f", ours, c.ourTag)
				archive.PutAs("s/f", c.theirs, c.theirTag)
				site.OnGet(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
					w.WriteHeader(http.StatusInternalServerError)
				})
				_, s := open(t, t.TempDir(), "origins: {o: {revalidate: never, fallback: archive}, archive: {}}",
					tiercache.WithStore("o", site.Pipe(t)), tiercache.WithStore("archive", archive.Pipe(t)))
				got, err := read(t, s, "f", 0, mib)
				if c.refusal != "" {
					wantError(t, err, c.refusal)
				} else if err != nil || !bytes.Equal(got, ours) {
					t.Errorf("got %d bytes, %v", len(got), err)
				}
			})
		})
	}
}
