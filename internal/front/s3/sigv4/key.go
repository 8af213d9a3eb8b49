package sigv4

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
)

// A key is a secret's for one day and region, as a pool of its [*signer]s.
type key struct{ sync.Pool }

// keys saves each request four of its five MACs, and setting up the fifth.
var keys, _ = lru.New[[2]string, *key](256)

func keyOf(secret, scope string) *key {
	if k, ok := keys.Get([2]string{secret, scope}); ok {
		return k
	}
	derived := []byte("AWS4" + secret)
	for part := range strings.SplitSeq(scope, "/") {
		s := newSigner(derived)
		s.text = []byte(part)
		derived = s.sign()
	}
	k := &key{sync.Pool{New: func() any { return newSigner(derived) }}}
	keys.Add([2]string{secret, strings.Clone(scope)}, k)
	return k
}

type signer struct {
	mac  hash.Hash
	text []byte
	sum  [sha256.Size]byte
}

func newSigner(key []byte) *signer { return &signer{mac: hmac.New(sha256.New, key)} }

// sign returns the MAC of s.text, which is valid until the next call.
func (s *signer) sign() []byte {
	s.mac.Reset()
	s.mac.Write(s.text)
	return s.mac.Sum(s.sum[:0])
}
