package fleet

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const chunk = tiers.ChunkSize

func dataFrame(data []byte) []byte {
	var sums []uint32
	for piece := range slices.Chunk(data, chunk) {
		sums = append(sums, crc32.Checksum(piece, crc32.MakeTable(crc32.Castagnoli)))
	}
	return append(appendFrame(nil, frameData, int64(len(data)), sums), data...)
}

func TestAFrameIsCheckedBeforeItIsBelieved(t *testing.T) {
	const end = maxFrame + 2*chunk + 7
	rotten := dataFrame(make([]byte, 2*chunk))
	rotten[len(rotten)-1]++
	for name, c := range map[string]struct {
		frame []byte
		off   int64
		want  error
	}{
		"whole chunks":       {dataFrame(make([]byte, 2*chunk)), 0, nil},
		"the end":            {dataFrame(make([]byte, 7)), end - 7, nil},
		"a wrong byte":       {rotten, 0, tiers.ErrCorrupt},
		"part of a chunk":    {dataFrame(make([]byte, 7)), 0, errMalformed},
		"too much at once":   {dataFrame(make([]byte, maxFrame+chunk)), 0, errMalformed},
		"more than asked":    {dataFrame(make([]byte, chunk)), end - 7, errMalformed},
		"no data":            {dataFrame(nil), 0, errMalformed},
		"a gap past the end": {appendFrame(nil, frameGap, 1<<31, nil), 0, errMalformed},
		"a wait that skips":  {appendFrame(nil, frameWait, chunk, nil), 0, errMalformed},
		"an unknown kind":    {appendFrame(nil, 9, chunk, nil), 0, errMalformed},
	} {
		if _, _, err := readFrame(bytes.NewReader(c.frame), new([maxFrame]byte), c.off, end); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestAWantIsWholeChunksOfOneVersion(t *testing.T) {
	version := remote.Object{Key: "f", Size: 1 << 30, ETag: `"1"`}
	if w, err := decodeWant((&want{version: version, off: chunk, end: 3 * chunk}).encode()); err != nil || w.off != chunk || w.end != 3*chunk {
		t.Fatal(w, err)
	}
	for name, w := range map[string]want{
		"empty":        {version: version},
		"ragged":       {version: version, off: 1, end: chunk},
		"too long":     {version: version, end: maxWant + chunk},
		"past the end": {version: version, off: 1 << 30, end: 1<<30 + chunk},
		"no version":   {version: remote.Object{Key: "f", Size: chunk}, end: chunk},
		"a bad key":    {version: remote.Object{Key: "../f", Size: chunk, ETag: `"1"`}, end: chunk},
	} {
		if _, err := decodeWant(w.encode()); err == nil {
			t.Errorf("%s: it was taken", name)
		}
	}
}

func TestTheLargestCardFitsMemberlist(t *testing.T) {
	c := card{Name: "abcdefghijkl", Born: time.Now(), Started: time.Now(), Grid: 8 << 20, Address: netip.MustParseAddrPort("[2001:db8:1111:2222:3333:4444:5555:6666]:65535")}
	if got, ok := decodeCard(c.encode()); !ok || got.Address != c.Address || got.Grid != c.Grid || len(c.encode()) > memberlist.MetaMaxSize {
		t.Errorf("%d bytes give %+v", len(c.encode()), got)
	}
}

// Each node knows another part of the fleet, and some cut other stripes.
func TestNoTwoNodesWaitForEachOther(t *testing.T) {
	var store storeHash
	all := make([]*member, 12)
	for i := range all {
		all[i] = &member{card{Name: fmt.Sprint(i), Grid: int64(i / 9)}, new(process)}
		all[i].Has.add(hasStore(store))
	}
	for stripe := range int64(200) {
		waits := map[[2]*member]bool{}
		for i, self := range all {
			known := map[string]*member{}
			for j, m := range all {
				if i == j || (i*j+int(stripe))%3 != 0 {
					known[m.Name] = m
				}
			}
			g := newView(self, known, map[string]storeHash{"o": store}).groups["o"]
			steps, _ := g.route(self, origin.Stripe{Key: "f", Index: stripe})
			for _, s := range steps {
				waits[[2]*member{self, s.member}] = s.download
				if s.download && (waits[[2]*member{s.member, self}] || s.Grid != self.Grid) {
					t.Fatalf("%s waits for %s over stripe %d", self.Name, s.Name, stripe)
				}
			}
			passedOn, _ := g.route(self, origin.Stripe{Key: "f", Index: stripe, ForPeer: true})
			if slices.ContainsFunc(passedOn, func(s step) bool { return s.download }) {
				t.Fatalf("%s passes a request on", self.Name)
			}
		}
	}
}

func TestOnlyTheSlownessOfOthersBuysAPeerTime(t *testing.T) {
	var s slowest
	a, b := new(process), new(process)
	s.note(a, time.Second)
	if s.patienceWith(a) != minSilence || s.patienceWith(b) != maxSilence {
		t.Errorf("with one slow peer: %v and %v", s.patienceWith(a), s.patienceWith(b))
	}
	s.note(b, time.Second/4)
	if got := s.patienceWith(a); got != slowFactor*time.Second/4 {
		t.Errorf("with two: %v", got)
	}
}

func FuzzWire(f *testing.F) {
	f.Add((&want{version: remote.Object{Key: "f", Size: 9, ETag: `"1"`}, end: 9}).encode())
	f.Add(news{[]string{"a", "b"}, true}.encode())
	f.Add((&card{Name: "abcdefghijkl", Address: netip.MustParseAddrPort("192.0.2.1:1")}).encode())
	f.Add(dataFrame(make([]byte, 9)))
	f.Fuzz(func(t *testing.T, data []byte) {
		decodeCard(data)
		if w, err := decodeWant(data); err == nil && (w.off < 0 || w.end > w.version.Size || w.end-w.off > maxWant) {
			t.Errorf("took %+v", w)
		}
		if n, err := decodeNews(data); err == nil && len(n.paths) > maxPaths {
			t.Errorf("took %d paths", len(n.paths))
		}
		if _, length, err := readFrame(bytes.NewReader(data), new([maxFrame]byte), 0, 9); err == nil && length > 9 {
			t.Errorf("took %d bytes", length)
		}
	})
}
