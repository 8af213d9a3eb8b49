package checksum_test

import (
	"bytes"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/tiers/internal/checksum"
)

func TestAPageSumPassesOnlyItsOwnPageInItsOwnPlace(t *testing.T) {
	data, at := kit.Data(1, 10_000), checksum.Place{File: 7, Off: 8192}
	sums := checksum.AppendPages(nil, data, at)
	if !checksum.MatchPages(sums, data, at) || !checksum.MatchPages(sums[8:], data[8192:], checksum.Place{File: 7, Off: 16384}) {
		t.Error("right pages failed")
	}
	rotten := bytes.Clone(data)
	rotten[9999]++
	for what, passed := range map[string]bool{
		"a wrong byte":   checksum.MatchPages(sums, rotten, at),
		"another file":   checksum.MatchPages(sums, data, checksum.Place{File: 8, Off: 8192}),
		"another offset": checksum.MatchPages(sums, data, checksum.Place{File: 7}),
		"two holes":      checksum.MatchPages(make([]byte, 4), make([]byte, 4096), at),
	} {
		if passed {
			t.Errorf("%s passed", what)
		}
	}
}

func TestPageSumsAreRememberedByPlace(t *testing.T) {
	var remembered checksum.PageSums
	at := checksum.Place{File: 7, Off: checksum.ChunkSize}
	sums := checksum.AppendPages(nil, kit.Data(1, 2*checksum.ChunkSize), at)
	remembered.Put(sums, at)
	at.Off += 7 * 4096
	if got, ok := remembered.Append(nil, 8192, at); !ok || !bytes.Equal(got, sums[28:36]) {
		t.Errorf("across two chunks: %x, %v", got, ok)
	}
	for _, other := range []checksum.Place{{File: 8, Off: at.Off}, {File: 7}, {File: 7, Off: at.Off + 4<<30}} {
		if _, ok := remembered.Append(nil, 4096, other); ok {
			t.Errorf("it has sums for %v", other)
		}
	}
}
