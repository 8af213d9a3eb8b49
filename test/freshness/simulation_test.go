package freshness_test

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

var seeds = flag.Int("seeds", 6, "how many histories the simulation tries for each configuration")

const (
	clients, steps = 6, 60
	// committed is a file of a commit that the first node has made, in a shard that no front knows as one.
	committed = "d/shard/file"
)

var keys = []string{"d/a", "d/b"}

// A simulation has clients read, list, write and evict at random on two nodes, while the origin
// is slow, fails, and is written from outside. The origin's order of changes is the only one that
// a linearization can have, so a read is right if its key had that value at some moment of the read.
// A configuration may let that moment be earlier, but never before what the node has been told.
type simulation struct {
	*testing.T
	origin *origin
	nodes  [2]*node
	// revalidate and staleIfError are those that are configured.
	revalidate, staleIfError time.Duration

	mu   sync.Mutex
	last value
	// floors has the moment before which no read may take its value.
	floors map[view]moment
	// evicted has the time of the last eviction.
	evicted map[view]time.Time
}

// A view is a key as one node has it under one origin's name.
type view struct {
	node        *node
	origin, key string
}

func TestSimulation(t *testing.T) {
	for name, c := range map[string]struct {
		settings                 string
		revalidate, staleIfError time.Duration
	}{
		"default":        {},
		"revalidate":     {"revalidate: 2s", 2 * time.Second, 0},
		"never":          {"revalidate: never, missing_ttl: never", 1000 * time.Hour, 0},
		"stale_if_error": {"stale_if_error: 5s", 0, 5 * time.Second},
	} {
		for seed := range uint64(*seeds) {
			t.Run(fmt.Sprint(name, "/seed ", seed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					s := &simulation{T: t, origin: newOrigin(t, seed), revalidate: c.revalidate, staleIfError: c.staleIfError, floors: map[view]moment{}, evicted: map[view]time.Time{}}
					s.nodes = [2]*node{newNode(t, s.origin, c.settings), newNode(t, s.origin, c.settings)}
					s.run(seed)
				})
			})
		}
	}
}

func (s *simulation) run(seed uint64) {
	shard := s.nodes[0].shard("all", "d/shard")
	kit.Check(s, create(s.Context(), shard, "file", s.next()))
	_, err := shard.Commit(s.Context(), []string{"file"})
	kit.Check(s, err)
	began := s.origin.now()

	var all sync.WaitGroup
	for client := range uint64(clients) {
		all.Go(func() {
			random := rand.New(rand.NewPCG(seed, client+1))
			for range steps {
				time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
				s.step(random)
			}
		})
	}
	all.Wait()
	if changed, _ := s.origin.disturbed(committed, began); changed {
		s.Error("a front has changed a file of the commit")
	}
	time.Sleep(time.Minute) // for the replies that nobody waits for
}

func (s *simulation) next() value {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last++
	return s.last
}

func routeTo(random *rand.Rand, key string, fronts ...string) route {
	r := route{front: fronts[random.IntN(len(fronts))], origin: "all", name: key}
	if random.IntN(3) == 0 {
		r.origin, r.name = "part", strings.TrimPrefix(key, "d/")
	}
	return r
}

func (s *simulation) step(random *rand.Rand) {
	n, key := s.nodes[random.IntN(2)], keys[random.IntN(len(keys))]
	r, v := routeTo(random, key, "api", "http", "s3"), absent
	if random.IntN(3) > 0 {
		v = s.next()
	}
	switch dice := random.IntN(100); {
	case dice < 58:
		from := random.IntN(3) * block
		s.read(n, r, key, from, min(from+(1+random.IntN(3))*block, fileSize))
	case dice < 72:
		s.write(n, r, key, v)
	case dice < 80:
		s.origin.set(key, v)
	case dice < 90:
		s.list(n, r)
	case dice < 95:
		s.mu.Lock()
		s.evicted[view{n, r.origin, key}] = time.Now()
		s.mu.Unlock()
		kit.Check(s, n.shard(r.origin, "").Evict(r.name))
	case dice < 99:
		r = routeTo(random, committed, "http", "s3")
		kit.Check(s, s.nodes[0].shard(r.origin, "").Evict(r.name))
		_ = s.nodes[0].write(r, v)
	default:
		s.origin.goDown(time.Duration(random.IntN(3000)) * time.Millisecond)
	}
}

func (s *simulation) floor(v view) moment {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.floors[v]
}

func (s *simulation) evictedSince(v view, m moment) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.evicted[v].Before(m.time)
}

func (s *simulation) raise(v view, to moment) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.floors[v] = later(s.floors[v], to)
}

func (s *simulation) read(n *node, r route, key string, from, to int) {
	floor := s.floor(view{n, r.origin, key})
	began := s.origin.now()
	data, err := n.read(r, from, to)
	changed, failed := s.origin.disturbed(key, began)
	got, whole := valueOf(data)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		got = absent
	case err == nil && (!whole || len(data) != to-from):
		s.Errorf("%v gave bytes of no one version", r)
		return
	case err != nil:
		// Where an old version may be read, the origin may lack its rest. A handle cannot move on to the next version, as a reply
		// can before its first byte. A reply that has begun has made sure of its blocks, and only an eviction can take those.
		lost := (r.front == "api" && errors.Is(err, tiercache.ErrChanged)) || (errors.Is(err, errBrokeOff) && s.evictedSince(view{n, r.origin, key}, began))
		if !failed && !changed && (!lost || s.revalidate+s.staleIfError == 0) {
			s.Errorf("%v failed, though nothing happened during it: %v", r, err)
		}
		return
	}
	// The origin is so slow at times that stale_if_error may apply to any read.
	earliest := began
	if bound := max(s.revalidate, s.staleIfError); bound > 0 {
		earliest = later(floor, s.origin.at(key, began.time.Add(-bound)))
	}
	if _, ok := s.origin.first(key, got, earliest); !ok {
		s.Errorf("%v gave value %d at tick %d, but the key has not had that since tick %d", r, got, began.tick, earliest.tick)
	}
}

func (s *simulation) write(n *node, r route, key string, v value) {
	began := s.origin.now()
	if n.write(r, v) != nil {
		return
	}
	done, ok := s.origin.first(key, v, began)
	if !ok {
		s.Errorf("%v was told that it wrote value %d, but the origin never had that", r, v)
	}
	s.raise(view{n, "all", key}, done)
	s.raise(view{n, "part", key}, done)
}

// list lists the keys' directory. What a relayed listing has shown to be replaced must not be read afterwards.
func (s *simulation) list(n *node, r route) {
	dir := strings.TrimSuffix(r.name[:strings.LastIndex(r.name, "/")+1], "/")
	if r.front != "s3" {
		_, _ = n.shard(r.origin, dir).ReadDir(s.Context(), ".")
		return
	}
	began := s.origin.now()
	r.name = "?list-type=2&delimiter=/&prefix=" + strings.TrimPrefix(dir+"/", "/")
	if _, _, err := n.do(r, http.MethodGet, nil); err == nil && s.staleIfError == 0 {
		for _, key := range keys {
			s.raise(view{n, r.origin, key}, began)
		}
	}
}
