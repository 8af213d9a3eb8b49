package checksum_test

import (
	"bytes"
	"slices"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/tiers/internal/checksum"
)

const page, chunk = checksum.PageSize, checksum.ChunkSize

func TestPageSumsCheckAnyRunOfPages(t *testing.T) {
	data := kit.Data(1, 2*chunk+5000)
	sums := checksum.AppendPages(nil, data)
	if !slices.Equal(checksum.OfChunks(sums), checksum.Append(nil, data)) {
		t.Error("they do not end in the checksums of their chunks")
	}
	for from := 0; from < len(data); from += page {
		for to := from + page; to < len(data)+page; to += page {
			run := bytes.Clone(data[from:min(to, len(data))])
			right := checksum.MatchPages(sums, run, from)
			run[len(run)/2]++
			if !right || checksum.MatchPages(sums, run, from) {
				t.Errorf("bytes %d to %d failed, or passed when rotten", from, to)
			}
		}
	}
}

func TestMaskedSumsPassOnlyInTheirOwnPlace(t *testing.T) {
	data, home := make([]byte, chunk), checksum.Place{File: 7, Off: chunk}
	masked := checksum.AppendPages(nil, data)
	home.Mask(masked)
	passes := func(stored []byte, at checksum.Place) (pages int) {
		sums := bytes.Clone(stored)
		at.Mask(sums)
		for skip := 0; skip < chunk; skip += page {
			if checksum.MatchPages(sums, data[:page], skip) {
				pages++
			}
		}
		return pages
	}
	got := []int{passes(masked, home), passes(masked, checksum.Place{File: 8, Off: chunk}), passes(masked, checksum.Place{File: 7}), passes(make([]byte, len(masked)), home)}
	if !slices.Equal(got, []int{8, 0, 0, 0}) {
		t.Errorf("pages that pass at home, in another file, at another offset, and with a hole for their sums: %v", got)
	}
}

func TestPageSumsAreRememberedByPlace(t *testing.T) {
	var remembered checksum.PageSums
	at, sums := checksum.Place{File: 7, Off: chunk}, checksum.AppendPages(nil, kit.Data(1, 2*chunk))
	remembered.Put(sums, at)
	got := make([]byte, 36)
	if !remembered.Get(got, at) || !bytes.Equal(got, sums[:36]) {
		t.Errorf("across two chunks: %x", got)
	}
	for _, other := range []checksum.Place{{File: 8, Off: at.Off}, {File: 7}, {File: 7, Off: at.Off + 4<<30}} {
		if remembered.Get(got[:4], other) {
			t.Errorf("it has sums for %v", other)
		}
	}
}
