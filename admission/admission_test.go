package admission_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/admission"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

func newController(t *testing.T, yaml string, disks ...admission.Disk) *admission.Controller {
	cfg, err := policies.Parse([]byte(yaml))
	kit.Check(t, err)
	c := admission.New(disks, nil, kit.Quiet)
	c.Configure(&cfg)
	return c
}

func TestLevelsDoNotFlap(t *testing.T) {
	disk := new(volume)
	c := newController(t, "", disk)
	for _, step := range []struct {
		used int64
		want admission.Level
	}{
		{850, admission.Normal}, {851, admission.Low}, {845, admission.Low}, {840, admission.Normal},
		{951, admission.Flood}, {910, admission.Flood}, {895, admission.High}, {880, admission.Low},
	} {
		disk.used = step.used
		if c.Check() != step.want {
			t.Errorf("at %d the level is %v, want %v", step.used, c.Check(), step.want)
		}
	}
}

func TestOverHighOnlyWhatWasEvictedIsStored(t *testing.T) {
	disk := &volume{used: 920, freed: 500}
	c := newController(t, "", disk)
	disk.freed += 25
	if c.Store(20) != nil || !errors.Is(c.Store(20), admission.ErrPaused) || c.Store(5) != nil {
		t.Error("25 evicted bytes did not make room for just 25")
	}
}

func TestOneFloodedDiskBlocksOnlyItself(t *testing.T) {
	full, other := &volume{used: 990}, new(volume)
	c := newController(t, "admission: {when_full: block}", full, other)
	if _, err := c.Admit("o", remote.Object{}); err != nil || c.Write(other, true) != nil || !errors.Is(c.Write(full, true), admission.ErrWriteBlocked) {
		t.Errorf("with one disk to spare: %v", err)
	}
	other.used = 990
	if _, err := c.Admit("o", remote.Object{}); !errors.Is(err, admission.ErrReadBlocked) {
		t.Errorf("with none: %v", err)
	}
}

func TestTheThrottleAppliesOverLow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := new(volume)
		c := newController(t, "admission: {download_rate: 10MiB/s, throttle_rate: 1MiB/s}", disk)
		for used, want := range map[int64]time.Duration{0: time.Second, 870: 10 * time.Second} {
			disk.used = used
			c.Check()
			began := time.Now()
			for range 320 {
				kit.Check(t, c.Pace(t.Context(), 32<<10, func() bool { return true }, true))
			}
			if took := time.Since(began); (took - want).Abs() > want/10 {
				t.Errorf("at %d, 10 MiB took %v, want %v", used, took, want)
			}
		}
	})
}

func TestBackgroundWorkLeavesBufferForReaders(t *testing.T) {
	b := &newController(t, "admission: {buffer: 100MiB}").Buffer
	if !b.Take(80<<20, true) || b.Take(1, true) || !b.Take(20<<20, false) || b.Take(1, false) {
		t.Errorf("%d of %d bytes are taken", b.Used(), b.Limit())
	}
}

func TestRulesCombineAndTheFirstQuotaApplies(t *testing.T) {
	cfg := newController(t, `
tier2: {mirror: true}
rules: [{match: "o/tmp/**", cache: false}, {match: "o/loose", pin: false}, {match: "o/last", tier1: false, final: true},
  {match: "o/**", pin: true}, {match: "o/*.tip", mirror: false, pin: false}]
quotas: [{match: "p/**", share: 10%}]`).Config()
	for path, want := range map[string]admission.Treatment{
		"o/tmp/f":                        {Quota: 1, MaxAge: policies.Never},
		"o/f":                            {Cache: true, Pin: true, Mirror: true, Quota: 1, MaxAge: policies.Never},
		"o/loose":                        {Cache: true, Mirror: true, Quota: 1, MaxAge: policies.Never},
		"o/last":                         {Cache: true, Mirror: true, NoTier1: true, Quota: 1, MaxAge: policies.Never},
		"o/.tiercache/files/1-0-1/a.tip": {Cache: true, Pin: true, Quota: 1, MaxAge: policies.Never},
		"p/f":                            {Cache: true, Mirror: true, MaxAge: policies.Never},
	} {
		if got := admission.Treat(cfg, path); got != want {
			t.Errorf("%s: %+v", path, got)
		}
	}
}
