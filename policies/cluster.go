package policies

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/tiercache/tiercache/internal/input"
)

// minSecret is the least length of a cluster's secret, in bytes.
const minSecret = 32

// Cluster makes a node one of a fleet, whose members read from each other's caches. It is off unless it is set.
type Cluster struct {
	// Listen is the TCP address for blocks, and GossipListen the TCP and UDP address for membership.
	Listen       string `yaml:"listen"`
	GossipListen string `yaml:"gossip_listen"`
	// Advertise is the IP address at which the others reach this node, if it listens on all of its addresses.
	Advertise string `yaml:"advertise"`
	// Join has the gossip addresses of some members. A name may stand for many.
	Join []string `yaml:"join"`
	// Secret is what members prove themselves with, and encrypt under.
	Secret Secret `yaml:"secret"`
	// OtherSecrets are accepted too, so that the secret can be changed on one node after another.
	OtherSecrets []Secret `yaml:"other_secrets"`
	// Handover is how long a node that leaves spends giving its hottest blocks to the others.
	Handover Duration `yaml:"handover"`
}

// On reports whether c is set.
func (c Cluster) On() bool {
	return c.Listen+c.GossipListen+c.Advertise+string(c.Secret) != "" || len(c.Join)+len(c.OtherSecrets) > 0
}

// LoadSecrets returns the secret and then the others, each read from its file or variable.
func (c Cluster) LoadSecrets() (secrets []string, err error) {
	for i, source := range append([]Secret{c.Secret}, c.OtherSecrets...) {
		secret, err := source.Load()
		if err == nil && len(secret) < minSecret {
			err = fmt.Errorf("it has %d bytes, and needs at least %d; make one with: openssl rand -base64 32", len(secret), minSecret)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", secretKey(i), err)
		}
		secrets = append(secrets, secret)
	}
	return secrets, nil
}

func secretKey(i int) string {
	if i == 0 {
		return "cluster.secret"
	}
	return fmt.Sprintf("cluster.other_secrets[%d]", i-1)
}

func (ps *problems) cluster(c Cluster) {
	if !c.On() {
		return
	}
	ps.address("cluster.listen", c.Listen, "192.0.2.1:8484")
	ps.address("cluster.gossip_listen", c.GossipListen, "192.0.2.1:8485")
	if _, port, _ := net.SplitHostPort(c.Listen); c.Listen == c.GossipListen && port != "0" && port != "" {
		ps.add("cluster.gossip_listen", "needs another port than cluster.listen")
	}
	if ip, err := netip.ParseAddr(c.Advertise); c.Advertise != "" && (err != nil || ip.IsUnspecified()) {
		ps.add("cluster.advertise", "%q is not an IP address of this node, such as 192.0.2.7, with no port", c.Advertise)
	}
	for i, address := range c.Join {
		ps.address(fmt.Sprintf("cluster.join[%d]", i), address, "node1.example.org:8485")
	}
	elsewhere := func(addr string) bool {
		ip, err := netip.ParseAddrPort(addr)
		return err == nil && !ip.Addr().IsLoopback() && !ip.Addr().IsUnspecified()
	}
	if others := append([]string{c.Listen, c.GossipListen}, c.Join...); c.Advertise == "" && slices.ContainsFunc(others, elsewhere) {
		for i, key := range []string{"cluster.listen", "cluster.gossip_listen"} {
			if input.IsLoopback(others[i]) {
				ps.add(key, "is on loopback, where members on other machines cannot reach it: give this node's own address")
			}
		}
	}
	for i, secret := range append([]Secret{c.Secret}, c.OtherSecrets...) {
		source := secret.source()
		if err := source.check(); err != nil {
			ps.add(secretKey(i), "%v", err)
		} else if source.File+source.Env == "" && len(secret) < minSecret {
			ps.add(secretKey(i), "is required, and needs at least %d bytes: give it, or a source such as {env: CLUSTER_SECRET}", minSecret)
		}
	}
	if c.Handover == Never {
		ps.add("cluster.handover", "must be a duration; 0s turns it off")
	}
}

// address reports whether addr is a host and port, and adds a problem if it is not.
func (ps *problems) address(key, addr, example string) bool {
	_, port, err := net.SplitHostPort(addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if addr == "" {
		ps.add(key, "is missing: give a host and port, such as %s", example)
	} else if err != nil {
		ps.add(key, "%q is not a host and port, such as %s", addr, example)
	}
	return err == nil
}
