package fleet

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/grafana/ckit/peer"
	"github.com/grafana/ckit/shard"

	"github.com/tiercache/tiercache/internal/engine/origin"
)

const (
	// maxRanks is how far down a stripe's ranking a route looks.
	maxRanks = 16
	// A route has up to maxOwners that may download, and before them up to maxHolders and maxFormer that may have it cached.
	maxOwners, maxHolders, maxFormer = 2, 4, 3
)

// A view is the fleet at one time, as this node sees it. It never changes.
type view struct {
	self *member
	// members is in order of name. Of two processes with one name, it has only the later.
	members []*member
	// groups has, by the name of each origin here, the members that have its store.
	groups map[string]*group
	// origins has the name here of each store.
	origins map[storeHash]string
}

// A group is the members that have one store, this node included.
type group struct {
	store   storeHash
	members map[string]*member
	sharder shard.Sharder
}

func (f *Fleet) current() *view {
	if v := f.view.Load(); v != nil {
		return v
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.view.Load() == nil {
		f.view.Store(newView(&member{f.mu.self, f.mu.members[f.process].process}, f.mu.members, f.mu.stores))
	}
	return f.view.Load()
}

func newView(self *member, processes map[string]*member, stores map[string]storeHash) *view {
	byName := map[string]*member{}
	for _, m := range processes {
		if other := byName[m.Name]; other == nil || m.Started.After(other.Started) {
			byName[m.Name] = m
		}
	}
	byName[self.Name] = self
	v := &view{self: self, groups: map[string]*group{}, origins: map[storeHash]string{}}
	v.members = slices.SortedFunc(maps.Values(byName), func(a, b *member) int { return cmp.Compare(a.Name, b.Name) })
	for name, store := range stores {
		g := &group{store: store, members: map[string]*member{}, sharder: shard.Rendezvous()}
		var peers []peer.Peer
		for _, m := range v.members {
			if m.Has.has(hasStore(store)) {
				g.members[m.Name], peers = m, append(peers, peer.Peer{Name: m.Name, State: peer.StateParticipant})
			}
		}
		g.sharder.SetPeers(peers)
		v.groups[name], v.origins[store] = g, min(name, cmp.Or(v.origins[store], name))
	}
	return v
}

// rank returns the first n members in the order in which they come to own a stripe.
func (g *group) rank(key string, stripe int64, n int) (ranked []*member) {
	hash := shard.NewKeyBuilder()
	_, _ = hash.Write(binary.LittleEndian.AppendUint64(append(g.store[:], key...), uint64(stripe)))
	peers, _ := g.sharder.Lookup(hash.Key(), min(n, len(g.members)), shard.OpRead)
	for _, p := range peers {
		ranked = append(ranked, g.members[p.Name])
	}
	return ranked
}

// Shares implements [origin.Peers].
func (f *Fleet) Shares(name string) bool {
	g := f.current().groups[name]
	return g != nil && len(g.members) > 1
}

// Route implements [origin.Peers].
func (f *Fleet) Route(s origin.Stripe) (route []origin.Peer, owned bool) {
	v := f.current()
	g := v.groups[s.Origin]
	if g == nil {
		return nil, true
	}
	steps, owned := g.route(v.self, s)
	for _, st := range steps {
		route = append(route, &asker{f, g.store, st})
	}
	return route, owned
}

// A step is a member to ask, and whether that may download what it lacks.
type step struct {
	*member
	download bool
}

// route asks a member to download only if it ranks above self, and cuts the same stripes. All nodes rank
// alike, whichever members they know of, so no two ever wait for each other.
func (g *group) route(self *member, s origin.Stripe) (steps []step, owned bool) {
	ranked := slices.DeleteFunc(g.rank(s.Key, s.Index, len(g.members)), (*member).avoided)
	if s.InCommit && !s.ForPeer {
		steps = g.holders(self, s.Shard, ranked)
	}
	ranked = ranked[:min(len(ranked), maxRanks)]
	owners := 0
	for i, m := range ranked {
		switch {
		case m == self && !self.Passive:
			return append(steps, former(self, ranked[i+1:])...), owners == 0
		case m == self:
		case m.Passive || s.ForPeer || m.Grid != self.Grid:
			steps = append(steps, step{m, false})
		default:
			steps, owners = append(steps, step{m, true}), owners+1
		}
		if owners == maxOwners {
			break
		}
	}
	return steps, owners == 0
}

// holders returns those of ranked that work on a shard: its writer first, which has its newest files.
func (g *group) holders(self *member, prefix string, ranked []*member) (steps []step) {
	for _, writes := range []bool{true, false} {
		for _, m := range ranked {
			if m != self && len(steps) < maxHolders && m.Has.has(hasShard(g.store, prefix, writes)) {
				steps = append(steps, step{m, false})
			}
		}
	}
	return steps
}

// former returns those of the members below self that may have had the stripe: each whose cache is
// older than all above it, and then the next in rank, which own it whenever those above are away.
func former(self *member, below []*member) (steps []step) {
	var others []step
	oldest := self.Born
	for i, m := range below {
		if i == 0 || m.Born.Before(oldest) {
			steps = append(steps, step{m, false})
		} else {
			others = append(others, step{m, false})
		}
		if m.Born.Before(oldest) {
			oldest = m.Born
		}
	}
	if len(steps) > maxFormer { // the oldest had everything once
		steps[maxFormer-1] = steps[len(steps)-1]
	}
	return append(steps, others...)[:min(len(below), maxFormer)]
}
