package workingset_test

import (
	"fmt"
	"log"
	"os"

	"github.com/tiercache/tiercache/workingset"
)

// A manifest is an object below a shard's .tiercache/commits/. It can be read with no cache.
func ExampleDecodeManifest() {
	stored, err := os.ReadFile("../testdata/format-2/origin/shard/.tiercache/commits/00000000000000000001")
	if err != nil {
		log.Fatal(err)
	}
	m, err := workingset.DecodeManifest(stored)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("generation", m.Generation)
	for _, f := range m.Files {
		fmt.Printf("%s: %d bytes, %d hot blocks\n", f.Key, f.Size, len(f.Blocks))
	}
	// Output:
	// generation 1
	// pinned: 14 bytes, 1 hot blocks
	// two-blocks: 33000 bytes, 2 hot blocks
}
