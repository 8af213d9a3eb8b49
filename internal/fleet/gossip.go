package fleet

import (
	"cmp"
	"context"
	cryptorand "crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/policies"
)

const (
	// joinPatience is how long a start waits for the fleet.
	joinPatience = 2 * time.Second
	// At each joinEvery, up to joinAtOnce of the addresses that should be members' and are not are tried. That mends a partition.
	joinEvery, joinAtOnce = 2 * time.Second, 3
	// Gossip loses some news when many nodes start at once, so a new one exchanges whole lists a few times.
	catchUps, catchUpEvery = 8, 400 * time.Millisecond
	// rememberLost is how long the address of a member that has died is among those.
	rememberLost = time.Hour
	// offerEvery is how often a node looks whether its card is still true.
	offerEvery = 250 * time.Millisecond
)

// startGossip opens the gossip port. blocks is where the node listens for blocks.
func (f *Fleet) startGossip(cfg policies.Cluster, blocks netip.AddrPort) error {
	bind, err := net.ResolveTCPAddr("tcp", cfg.GossipListen)
	if err != nil {
		return fmt.Errorf("cluster.gossip_listen: %w", err)
	}
	c := memberlist.DefaultLANConfig()
	c.BindAddr, c.BindPort = "0.0.0.0", bind.Port
	if bind.IP != nil && !bind.IP.IsUnspecified() {
		c.BindAddr = bind.IP.String()
	}
	c.Logger = slog.NewLogLogger(f.log.Handler(), slog.LevelDebug)
	transport, err := listenForGossip(c)
	if err != nil {
		return fmt.Errorf("cluster.gossip_listen: %w", err)
	}
	ip, port, err := transport.FinalAdvertiseAddr(cfg.Advertise, transport.GetAutoBindPort())
	if err != nil {
		return errors.Join(fmt.Errorf("%w; set cluster.advertise", err), transport.Shutdown())
	}
	own, _ := netip.AddrFromSlice(ip)
	if blocks.Addr().IsUnspecified() || cfg.Advertise != "" {
		blocks = netip.AddrPortFrom(own, blocks.Port())
	}
	f.mu.self.Address = netip.AddrPortFrom(blocks.Addr().Unmap(), blocks.Port())
	f.process, f.gossipAddress = f.mu.self.Name+"-"+cryptorand.Text()[:8], netip.AddrPortFrom(own.Unmap(), uint16(port)).String()
	f.updateCard()

	c.Name, c.Transport, c.AdvertiseAddr, c.AdvertisePort = f.process, transport, ip.String(), port
	c.Keyring, c.Delegate, c.Events = f.keyring, gossip{f}, gossip{f}
	c.TCPTimeout, c.PushPullInterval = 3*time.Second, 10*time.Second
	if f.list, err = memberlist.Create(c); err != nil {
		return errors.Join(err, transport.Shutdown())
	}
	return nil
}

func listenForGossip(c *memberlist.Config) (transport *memberlist.NetTransport, err error) {
	for range 10 { // a port that the kernel has picked for TCP may be taken for UDP
		transport, err = memberlist.NewNetTransport(&memberlist.NetTransportConfig{BindAddrs: []string{c.BindAddr}, BindPort: c.BindPort, Logger: c.Logger})
		if err == nil || c.BindPort != 0 {
			break
		}
	}
	return transport, err
}

func (f *Fleet) self() card {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mu.self
}

// updateCard makes this node's true, and reports whether that has changed it.
func (f *Fleet) updateCard() bool {
	offer := f.engine.Offer()
	f.mu.Lock()
	defer f.mu.Unlock()
	c, stores := f.mu.self, map[string]storeHash{}
	c.Passive, c.Trusts, c.Has = f.mu.leaving || !offer.CanStore, offer.Trusts, summary{}
	for name, store := range offer.Stores {
		if ip := c.Address.Addr(); store.Local && !ip.IsLoopback() {
			store.ID += " on " + ip.String()
		}
		stores[name] = sha256.Sum256([]byte(store.ID))
		c.Has.add(hasStore(stores[name]))
	}
	for _, shard := range offer.Shards {
		c.Has.add(hasShard(stores[shard.Origin], shard.Prefix, shard.Writes))
	}
	changed := c != f.mu.self || !maps.Equal(stores, f.mu.stores)
	f.mu.self, f.mu.stores = c, stores
	if changed {
		f.view.Store(nil)
	}
	return changed
}

// offer tells the others of any change in this node's card.
func (f *Fleet) offer() {
	f.offering.Lock()
	defer f.offering.Unlock()
	if f.life.Err() == nil && f.updateCard() {
		_ = f.list.UpdateNode(time.Millisecond) // the news goes on spreading
	}
}

func (f *Fleet) keepOffering() {
	for f.pause(offerEvery) {
		f.offer()
	}
}

// pause reports whether the node is still a member after d.
func (f *Fleet) pause(d time.Duration) bool { return retry.Sleep(f.life, d) == nil }

// keepJoining closes tried after its first round.
func (f *Fleet) keepJoining(tried chan<- struct{}) {
	f.noteJoin(f.joinStrangers())
	close(tried)
	for i := 0; i < catchUps && f.pause(catchUpEvery); i++ {
		members := f.current().members
		if m := members[rand.N(len(members))]; m.gossipAddress != f.gossipAddress {
			_ = f.join([]string{m.gossipAddress})
		} else {
			f.noteJoin(f.joinStrangers())
		}
	}
	for f.pause(joinEvery) {
		f.yieldName()
		f.noteJoin(f.joinStrangers())
	}
}

func (f *Fleet) noteJoin(err error) {
	alone := len(f.current().members) == 1
	f.mu.Lock()
	defer f.mu.Unlock()
	known := f.mu.joinError != ""
	f.mu.joinError = ""
	if err != nil && alone && f.life.Err() == nil {
		f.mu.joinError = strings.Join(strings.Fields(err.Error()), " ")
		if !known {
			f.log.Warn("cannot reach the cluster; this node works alone, and keeps trying", "error", f.mu.joinError,
				"remedy", "check that cluster.join has others' gossip_listen addresses, and that all have the same secret")
		}
	}
}

// joinStrangers tries some of the addresses that should be members' and are not.
func (f *Fleet) joinStrangers() error {
	addresses, err := f.resolve(f.engine.Config().Cluster.Join)
	f.mu.Lock()
	maps.DeleteFunc(f.mu.lost, func(_ string, when time.Time) bool { return time.Since(when) > rememberLost })
	addresses = slices.AppendSeq(addresses, maps.Keys(f.mu.lost))
	for _, m := range f.mu.members {
		addresses = slices.DeleteFunc(addresses, func(address string) bool { return address == m.gossipAddress })
	}
	f.mu.Unlock()
	rand.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	if len(addresses) == 0 {
		return err
	}
	return f.join(addresses[:min(len(addresses), joinAtOnce)])
}

// join exchanges lists of members with those at addresses. It returns the first failure, unless one has succeeded.
func (f *Fleet) join(addresses []string) (err error) {
	results := make(chan error, len(addresses))
	for _, address := range addresses {
		go func() { // nothing can cut it short, but it ends within memberlist's timeout
			_, err := f.list.Join([]string{address})
			results <- err
		}()
	}
	for range addresses {
		select {
		case result := <-results:
			if result == nil {
				return nil
			}
			err = cmp.Or(err, errors.Unwrap(result), result)
		case <-f.life.Done():
			return nil
		}
	}
	return err
}

// resolve returns the addresses that names stand for now, and the first failure.
func (f *Fleet) resolve(names []string) (addresses []string, failure error) {
	ctx, cancel := context.WithTimeout(f.life, joinEvery)
	defer cancel()
	for _, name := range names {
		host, port, _ := net.SplitHostPort(name)
		ips, err := net.DefaultResolver.LookupHost(ctx, host)
		failure = cmp.Or(failure, err)
		for _, ip := range ips {
			addresses = append(addresses, net.JoinHostPort(ip, port))
		}
	}
	return addresses, failure
}

// gossip is how memberlist calls in.
type gossip struct{ *Fleet }

func (g gossip) NodeMeta(int) []byte { return new(g.self()).encode() }

func (gossip) NotifyMsg([]byte)                {}
func (gossip) GetBroadcasts(int, int) [][]byte { return nil }
func (gossip) LocalState(bool) []byte          { return nil }
func (gossip) MergeRemoteState([]byte, bool)   {}

func (g gossip) NotifyJoin(node *memberlist.Node) { g.NotifyUpdate(node) }

func (g gossip) NotifyUpdate(node *memberlist.Node) {
	c, ok := decodeCard(node.Meta)
	if !ok {
		g.log.Warn("a member speaks another version of the protocol, and is not used", "gossip", node.Address())
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	m := &member{card: c}
	if old := g.mu.members[node.Name]; old != nil {
		m.process = old.process
	} else {
		m.process = &process{gossipAddress: node.Address()}
		m.life, m.end = context.WithCancel(g.life)
		if c.Name != g.mu.self.Name {
			g.log.Info("a member has joined", "name", c.Name, "blocks", c.Address)
		}
	}
	g.mu.members[node.Name] = m
	delete(g.mu.lost, m.gossipAddress)
	g.view.Store(nil)
}

func (g gossip) NotifyLeave(node *memberlist.Node) {
	g.mu.Lock()
	defer g.mu.Unlock()
	m := g.mu.members[node.Name]
	if m == nil || node.Name == g.process {
		return
	}
	m.end()
	delete(g.mu.members, node.Name)
	if !m.Passive {
		g.mu.lost[m.gossipAddress] = time.Now()
	}
	g.view.Store(nil)
	g.log.Info("a member has gone", "name", m.Name, "blocks", m.Address)
}
