package safety_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/http/httptest"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestAStartOnAFullDiskServesAndKeepsTheCache(t *testing.T) {
	disk, origin := kit.SmallDisk(t, 64*mib), new(kit.Origin)
	web := httptest.NewServer(origin)
	defer web.Close()
	start := func() (*tiercache.Cache, *tiercache.Shard) {
		return open(t, disk+"/cache", fmt.Sprintf("{tier2: {capacity: 16MiB}, origins: {o: {url: %q, revalidate: never}}}", web.URL))
	}
	data := kit.Data(1, mib)
	origin.Put("s/warm", data)
	origin.Put("s/cold", data)
	want := func(s *tiercache.Shard, name string, cached bool) {
		t.Helper()
		before := origin.Sent.Load()
		got, err := read(t, s, name, 0, mib)
		if sent := origin.Sent.Load() - before; err != nil || !bytes.Equal(got, data) || cached != (sent == 0) {
			t.Errorf("%s: %d bytes, %v; the origin sent %d", name, len(got), err, sent)
		}
	}

	free := kit.Fill(t, disk)
	c, s := start()
	want(s, "warm", false)
	kit.Check(t, c.Close())
	free()

	c, s = start()
	want(s, "warm", false)
	kit.Check(t, c.Close())

	free = kit.Fill(t, disk)
	c, s = start()
	want(s, "warm", true)
	want(s, "cold", false)
	kit.Check(t, c.Close())

	c, s = start()
	want(s, "warm", true)
	free()
	origin.Put("s/later", data)
	want(s, "later", false)
	kit.Check(t, errors.Join(c.Sync(t.Context()), c.Close()))

	_, s = start()
	want(s, "warm", true)
	want(s, "later", true)
}

// Each file keeps one block while the rest go, which on btrfs would keep a whole extent.
func TestCapacityHoldsOnOtherFileSystems(t *testing.T) {
	const capacity, size, slack = 32 * mib, 12 * mib, 8 * mib // for the index and the file system's own records
	for _, kind := range []string{"xfs", "btrfs"} {
		t.Run(kind, func(t *testing.T) {
			disk := kit.LoopDisk(t, kind)
			used := func() int64 {
				var st unix.Statfs_t
				for range 2 {
					kit.Check(t, exec.Command("sync", "-f", disk).Run())
				}
				kit.Check(t, unix.Statfs(disk, &st))
				return int64(st.Blocks-st.Bfree) * 4 * kib
			}
			before := used()
			c, s := open(t, disk+"/cache", "{tier1: {capacity: 0}, tier2: {capacity: 32MiB}, origins: {o: {}}}", tiercache.WithStore("o", kit.Zeros{Size: size}))
			var most int64
			for i := range 10 {
				_, err := read(t, s, fmt.Sprint(i), 0, size)
				kit.Check(t, errors.Join(err, c.Sync(t.Context())))
				most = max(most, used()-before)
				for j := range 3 * (i + 1) {
					_, err := read(t, s, fmt.Sprint(j/3), size-100, 100)
					kit.Check(t, err)
				}
			}
			t.Logf("at most %d MiB taken", most/mib)
			if most > capacity+slack || most < capacity/2 {
				t.Error("the capacity is 32 MiB")
			}
		})
	}
}
