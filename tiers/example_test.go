package tiers_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A table alone is a checked block store with a hard limit. This one has no
// policy, so it refuses a block that does not fit.
func Example() {
	dir, _ := os.MkdirTemp("", "table")
	defer os.RemoveAll(dir)
	table, err := tiers.Open(tiers.Options{Dirs: []string{dir}})
	if err != nil {
		log.Fatal(err)
	}
	defer table.Close()
	table.SetCapacity(tiers.Tier2, 1<<20)
	if _, err := table.Start(context.Background()); err != nil {
		log.Fatal(err)
	}

	data := []byte("one short block")
	e := table.Install("lake", remote.Object{Key: "file", Size: int64(len(data)), ETag: "v1"}, tiers.Account{})
	defer e.Close()
	_, err = e.Record(0, data)
	if err := errors.Join(err, e.Store(0, data, tiers.Arrival{})); err != nil {
		log.Fatal(err)
	}

	p := make([]byte, 5)
	n, _ := e.ReadDisk(p, 4, tiers.Query)
	fmt.Printf("%s\n", p[:n])
	fmt.Println(e.Check(0, []byte("one wrong block")))
	// Output:
	// short
	// data does not match its checksum at byte 0
}
