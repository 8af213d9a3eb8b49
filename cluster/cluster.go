// Package cluster makes an embedded cache one of a fleet. Its members download each
// block from the origin once, and read it from each other after that.
//
// The configuration is under the cluster key. The daemon and the mount join by themselves; a program calls [Join].
package cluster

import (
	"context"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/fleet"
)

// A Member is a cache's place in a fleet. The cache's stats show the other members.
type Member struct{ fleet *fleet.Fleet }

// Join opens the two ports of c's configuration, and looks for the other members. It waits up
// to two seconds for them, and then goes on looking in the background, so it succeeds even if none is there.
//
// [tiercache.Cache.Reload] applies a new secret or list of addresses. Closing c leaves the fleet, with no handover.
func Join(c *tiercache.Cache) (*Member, error) {
	f, err := fleet.Join((*engine.Engine)(c))
	if err != nil {
		return nil, err
	}
	return &Member{f}, nil
}

// GossipAddress returns the address that other nodes can have in cluster.join.
func (m *Member) GossipAddress() string { return m.fleet.GossipAddress() }

// Leave gives the cache's hottest blocks to the members that will own them, for no longer than cluster.handover
// and ctx allow, and then closes the ports. The cache goes on alone, and can join again.
func (m *Member) Leave(ctx context.Context) { m.fleet.Leave(ctx) }
