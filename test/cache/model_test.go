package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/policies"
)

// A model is what the origins hold, and what each handle and view must show. The
// origin "o" is changed behind the cache's back, and "w" only through it.
type model struct {
	*rig
	random *rand.Rand

	versions  map[string][]byte // every version at "o", by ETag
	written   map[string][]byte
	commit    tiercache.Commit
	handles   []modelHandle
	views     []modelView
	unwritten bool // the disk refuses writes
}

type modelHandle struct {
	*tiercache.File
	want []byte
	// current reports whether the origin still has that version.
	current func() bool
}

type modelView struct {
	tiercache.View
	want []byte
}

func TestModel(t *testing.T) {
	seeds, steps := uint64(6), 600
	if kit.Long() {
		seeds, steps = 200, 2000
	}
	for i := range seeds {
		seed := kit.Seed(t) + i
		t.Run(fmt.Sprint("TIERCACHE_SEED=", seed), func(t *testing.T) {
			runWritable(t, "block_size: 32KiB\ntier2: {capacity: 1MiB}", func(r *rig, _ string) {
				if seed%2 == 1 { // so that checksums leave memory whenever they can
					r.opts = append(r.opts, func(s *engine.Options) { s.MaxChecksums = 1 })
					r.restart()
				}
				m := &model{rig: r, random: rand.New(rand.NewPCG(seed, 0)), versions: map[string][]byte{}, written: map[string][]byte{}}
				for step := 0; step < steps && !r.Failed(); step++ {
					m.step()
				}
				m.mend()
				m.letGo()
				r.damaged = true
			})
		})
	}
}

func oneOf[T any](m *model, choices ...T) T { return choices[m.random.IntN(len(choices))] }

func (m *model) name() string { return fmt.Sprint("f", m.random.IntN(6)) }

func (m *model) data() []byte {
	return kit.Data(m.random.Uint64(), oneOf(m, 0, 1, 32*kib, 32*kib+1, 200*kib, 700*kib+13))
}

func (m *model) step() {
	n := m.random.IntN(100)
	for _, op := range []struct {
		weight int
		do     func()
	}{
		{14, m.openFile}, {40, m.readSome}, {4, m.release}, {6, m.overwrite}, {6, m.write}, {2, m.remove}, {2, m.commitAll},
		{4, m.manage}, {3, m.reconfigure}, {5, m.wait}, {4, m.breakSomething}, {4, m.mend}, {2, m.rot}, {2, m.audit}, {2, m.reopen},
	} {
		n -= op.weight
		if n < 0 {
			op.do()
			return
		}
	}
}

func (m *model) other() *tiercache.Shard {
	s, err := m.cache.Shard("o", "")
	m.check(err)
	return s
}

func (m *model) overwrite() {
	name, data, etag := m.name(), m.data(), fmt.Sprintf(`"%d"`, len(m.versions))
	m.versions[etag], m.files[name] = data, data
	m.origin.PutAs(name, data, etag)
}

func (m *model) openFile() {
	name, intent := m.name(), oneOf(m, tiercache.Query, tiercache.Query, tiercache.Scan, tiercache.Merge, tiercache.Random)
	shard := oneOf(m, m.shard, m.other())
	f, err := shard.OpenFor(m.Context(), name, intent)
	truth := map[bool]map[string][]byte{true: m.written, false: m.files}[shard == m.shard]
	want, exists := truth[name]
	if err != nil {
		// A name is remembered as missing for a second.
		if shard == m.shard && (exists || !errors.Is(err, fs.ErrNotExist)) || (!m.origin.Down.Load() && !errors.Is(err, fs.ErrNotExist)) {
			m.Errorf("open %s: %v", name, err)
		}
		return
	}
	if shard != m.shard {
		want = m.versions[f.Object().ETag]
	} else if !exists {
		m.Errorf("%s was removed, but opens", name)
	}
	equal(m, "the size", f.Size(), int64(len(want)))
	m.handles = append(m.handles, modelHandle{f, want, func() bool {
		now := truth[name]
		return len(now) > 0 && &now[0] == &want[0]
	}})
}

func (m *model) readSome() {
	if len(m.handles) == 0 {
		return
	}
	h, ctx := oneOf(m, m.handles...), m.Context()
	if len(h.want) == 0 {
		return
	}
	off := m.random.IntN(len(h.want))
	n := 1 + m.random.IntN(min(len(h.want)-off, oneOf(m, 10, 40*kib, mib)))
	want, got := h.want[off:off+n], make([]byte, n)
	var err error
	switch m.random.IntN(6) {
	case 0:
		var v tiercache.View
		if v, err = h.View(ctx, int64(off), int64(n)); err == nil {
			got, m.views = v.Bytes(), append(m.views, modelView{v, want})
		}
	case 1:
		var out bytes.Buffer
		_, err = h.WriteRange(ctx, &out, int64(off), int64(n))
		got = out.Bytes()
	case 2:
		err = h.ReadRanges(ctx, []tiercache.Range{{Offset: int64(off + n/2), Data: got[n/2:]}, {Offset: int64(off), Data: got[:n/2]}})
	case 3:
		_ = h.Prefetch(ctx, int64(off), int64(n)) // it may well not fit
		fallthrough
	default:
		_, err = h.ReadAt(got, int64(off))
	}
	excused := (errors.Is(err, tiercache.ErrChanged) && !h.current()) || m.origin.Down.Load()
	if (err == nil && !bytes.Equal(got, want)) || (err != nil && !excused) {
		m.Errorf("%d bytes at %d of %s: wrong, with the error %v", n, off, h.Name(), err)
	}
}

func (m *model) releaseViews(from int) {
	for _, v := range m.views[from:] {
		equal(m, "a view is as it was", bytes.Equal(v.Bytes(), v.want), true)
		v.Release()
	}
	m.views = m.views[:from]
}

func (m *model) release() {
	m.releaseViews(len(m.views) / 2)
	if len(m.handles) > 0 {
		m.check(m.handles[0].Close())
		m.handles = m.handles[1:]
	}
}

func (m *model) letGo() {
	for len(m.handles) > 0 {
		m.release()
	}
	m.releaseViews(0)
}

func (m *model) write() {
	name, data := m.name(), m.data()
	w, err := m.shard.Create(m.Context(), name)
	if err == nil {
		if _, err = w.Write(data); err == nil {
			err = w.Close()
		}
		m.check(w.Abort())
	}
	switch _, exists := m.written[name]; {
	case err == nil && !exists:
		m.written[name] = data
	case !m.unwritten && (!exists || !errors.Is(err, fs.ErrExist)):
		m.Errorf("create %s: %v", name, err)
	}
}

func (m *model) remove() {
	name := m.name()
	m.check(m.shard.Remove(m.Context(), name))
	delete(m.written, name)
}

func (m *model) commitAll() {
	c, err := m.shard.Commit(m.Context(), slices.Collect(maps.Keys(m.written)))
	m.check(err)
	equal(m, "the generation", c.Generation, m.commit.Generation+1)
	m.commit = c
}

func (m *model) manage() {
	switch shard, name := oneOf(m, m.shard, m.other()), m.name(); m.random.IntN(4) {
	case 0:
		m.check(shard.Evict(name))
	case 1:
		_ = shard.Pin(m.Context(), name) // it may not exist, or fit
	case 2:
		m.check(shard.Unpin(name))
	default:
		m.check(m.cache.RunLifecycle(m.Context()))
	}
}

func (m *model) reconfigure() {
	m.cfg.Tier1.Capacity = policies.Amount{Bytes: oneOf[policies.Size](m, 0, 100*kib, mib)}
	m.cfg.Tier2.Capacity = policies.Amount{Bytes: oneOf[policies.Size](m, 200*kib, mib, 8*mib)}
	m.cfg.Tier1.Eviction, m.cfg.Tier2.Eviction = oneOf(m, "lru", "lfu", "s3fifo"), oneOf(m, "lru", "lfu", "s3fifo")
	m.cfg.Tier2.TTL, m.cfg.Tier2.Mirror = policies.Duration(oneOf(m, time.Minute, time.Hour)), m.random.IntN(5) == 0
	m.cfg.Admission.Buffer, m.cfg.Admission.Frozen = oneOf[policies.Size](m, 32*kib, 8*mib), m.random.IntN(8) == 0
	m.cfg.Quotas = oneOf(m, nil, []policies.Quota{{Match: "w/**", Share: 40}})
	m.cfg.Rules = oneOf(m, nil, []policies.Rule{{Match: "**/f1", Pin: true}, {Match: "**/f2", Cache: new(false)}, {Match: "**/f3", MaxAge: policies.Duration(time.Minute)}})
	m.releaseViews(0) // a view would keep the cache over a smaller capacity
	m.settle()
	m.check(m.cache.Reload(m.cfg))
}

func (m *model) wait() { time.Sleep(oneOf(m, time.Millisecond, 2*time.Second, 3*time.Minute)) }

func (m *model) breakSomething() {
	switch m.random.IntN(4) {
	case 0:
		m.origin.Down.Store(true)
	case 1:
		var requests atomic.Int64
		m.origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			switch requests.Add(1) % 4 {
			case 0:
				w.WriteHeader(http.StatusServiceUnavailable)
			case 1:
				serve(kit.After(w, 5000, kit.BreakOff), r)
			case 2:
				r.Header.Del("Range")
				fallthrough
			default:
				serve(w, r)
			}
		})
	case 2:
		m.unwritten = true
		m.disk.on(oneOf(m, vfs.OpOpen, vfs.OpRead, vfs.OpWrite, vfs.OpPunch), func() error { return syscall.EIO })
	default:
		m.unwritten = true
		m.fill(oneOf(m, 86.0, 91, 96))
	}
}

func (m *model) mend() {
	m.settle() // so that no failing download is left for a reader to join
	m.origin.Down.Store(false)
	m.origin.SetFault(nil)
	m.disk.on(vfs.OpRead, nil)
	m.fill(0)
	if m.cache.Stats().Admission.Disks[0].State == "failed" {
		time.Sleep(10 * time.Second) // until it is tried again
	}
	m.unwritten = false
}

func (m *model) rot() {
	if paths := m.dataFiles(); paths != nil {
		path := oneOf(m, paths...)
		// A mapping shows the zeros of a file that was cut short, and then written to.
		if m.random.IntN(2) == 0 && backing != "mapped" {
			m.check(os.Truncate(path, int64(m.random.IntN(100*kib))))
		} else {
			m.check(os.Remove(path))
		}
	}
}

// audit checks the books, and that the shards sum to the node.
func (m *model) audit() {
	m.mend()
	node := m.stats()
	m.check(checkBooks(m.cache))
	atMost(m, "disk use", m.diskUse(), node.Tier2.CapacityBytes)
	atMost(m, "tier1 bytes", node.Tier1.UsedBytes, node.Tier1.CapacityBytes)
	var used int64
	for _, s := range m.cache.Shards() {
		t := s.Stats()
		atLeast(m, "the least gauge", min(t.Tier1.UsedBytes, t.Tier1.PinnedBytes, t.Tier2.PinnedBytes, t.Tier2.UsedBytes-t.Tier2.PinnedBytes, t.Tier3.Files), 0)
		used += t.Tier2.UsedBytes
	}
	equal(m, "the shards' bytes", used, node.Tier2.UsedBytes)
}

func (m *model) reopen() {
	m.mend()
	m.letGo()
	m.damaged = true
	oneOf(m, m.restart, m.crash)()
	if m.commit.Generation > 0 {
		got, err := m.shard.Recover(m.Context())
		m.check(err)
		equal(m, "the commit", fmt.Sprint(got), fmt.Sprint(m.commit))
		m.shard.CancelWarm()
	}
}
