package admission_test

import (
	"fmt"
	"log/slog"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// A volume is a disk of 1,000 bytes. A real one answers Usage with statfs.
type volume struct{ used, freed int64 }

func (v *volume) Dir() string                 { return "/data" }
func (v *volume) Cached() int64               { return v.used }
func (v *volume) Freed() (bytes, files int64) { return v.freed, 0 }
func (v *volume) Failed() bool                { return false }
func (v *volume) Slow() bool                  { return false }
func (v *volume) SetRoom(int64)               {}

func (v *volume) Usage() (admission.Usage, error) {
	return admission.Usage{Used: v.used, Free: 1000 - v.used}, nil
}

// A downloader asks before each download, and evicts what the controller says.
func Example() {
	disk, cfg := new(volume), policies.Default()
	control := admission.New([]admission.Disk{disk}, nil, slog.New(slog.DiscardHandler))
	control.Configure(&cfg)
	for _, disk.used = range []int64{500, 870, 920, 990} {
		decision, _ := control.Admit("lake", remote.Object{Key: "file"})
		excess, _ := control.Excess(0)
		fmt.Printf("%s: prefetch %t, store %t, evict %d\n", control.Check(), decision.NoPrefetch == nil, control.Store(10) == nil, excess)
	}
	// Output:
	// normal: prefetch true, store true, evict 0
	// low: prefetch false, store true, evict 0
	// high: prefetch false, store false, evict 70
	// flood: prefetch false, store false, evict 140
}
