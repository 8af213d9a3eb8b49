package front

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/policies"
)

// A Right includes those before it.
type Right int

// The rights.
const (
	Anyone Right = iota
	Read
	Write
	Admin
)

func (r Right) String() string { return [...]string{"no", "read", "write", "admin"}[r] }

// A token is kept as its hash, so that comparing takes the same time whatever the lengths.
type token struct {
	hash  [sha256.Size]byte
	right Right
}

func loadTokens(cfg policies.Tokens) (tokens []token, err error) {
	for r, source := range [...]policies.TokenSource{Read: cfg.Read, Write: cfg.Write, Admin: cfg.Admin} {
		secret, err := source.Load()
		if err != nil {
			return nil, err
		}
		if secret != "" {
			tokens = append(tokens, token{sha256.Sum256([]byte(secret)), Right(r)})
		}
	}
	return tokens, nil
}

// A Key is one that signs S3 requests.
type Key struct {
	Secret policies.Secret
	Right  Right
	// Origins is empty if it is for all.
	Origins []string
}

func loadKeys(cfg []policies.S3Key) (map[string]*Key, error) {
	keys := map[string]*Key{}
	for _, k := range cfg {
		secret, err := k.Secret.Load()
		if err != nil {
			return nil, fmt.Errorf("the secret of %s: %w", k.ID, err)
		}
		keys[k.ID] = (&Key{secret, Read, k.Origins})
		if k.Access == "write" {
			keys[k.ID].Right = Write
		}
	}
	return keys, nil
}

// A Caller is what a request shows of its sender. Any field may be empty.
type Caller struct {
	Token string
	// Host is the name that it addressed, in a protocol that a web page can speak.
	Host string
	// TLS is set if it came that way.
	TLS bool
}

// A Refusal says why a caller lacks a right.
type Refusal struct {
	Reason string
	// Unknown is set if the caller showed no valid token, and could try one.
	Unknown bool
}

// Refuse returns nil if c has the right need.
func (set *Settings) Refuse(c Caller, need Right) *Refusal {
	switch {
	case need == Anyone:
		return nil
	case set.tokens == nil:
		// A browser holds no token, and checks a certificate's name.
		if c.TLS || (set.Insecure && need == Read) || set.knownHost(c.Host) {
			return nil
		}
		return &Refusal{Reason: "unknown host name: add it to server.hosts, or set server.tokens"}
	}
	if granted := set.rightOf(c.Token); granted < need {
		return &Refusal{Reason: "this needs the " + need.String() + " token", Unknown: granted == Anyone}
	}
	return nil
}

func (set *Settings) rightOf(secret string) (granted Right) {
	hash := sha256.Sum256([]byte(secret))
	for _, t := range set.tokens {
		if subtle.ConstantTimeCompare(hash[:], t.hash[:]) == 1 {
			granted = t.right
		}
	}
	return granted
}

// knownHost reports whether host is one that no web page can bring about by
// pointing a name of its own at this machine.
func (set *Settings) knownHost(host string) bool {
	if h, _, err := net.SplitHostPort(host); err == nil {
		host = h
	}
	return host == "" || net.ParseIP(strings.Trim(host, "[]")) != nil || strings.EqualFold(host, "localhost") ||
		slices.ContainsFunc(set.Hosts, func(known string) bool { return strings.EqualFold(known, host) })
}
