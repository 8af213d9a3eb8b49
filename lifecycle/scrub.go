package lifecycle

import (
	"golang.org/x/time/rate"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

// scrub checks every block in tier2, slowly, and drops those that have rotted.
func (m *Manager) scrub(speed policies.Rate) {
	if m.table.AwaitReady(m.ctx) != nil {
		return
	}
	pace := rate.NewLimiter(rate.Inf, int(m.table.Space(tiers.Tier2).BlockSize))
	if speed != policies.Unlimited {
		pace.SetLimit(rate.Limit(speed))
	}
	var checked, damaged int
	for b, err := range m.table.Scrub(true) {
		checked++
		if err != nil {
			damaged++
		}
		if pace.WaitN(m.ctx, int(b.Size())) != nil {
			return
		}
	}
	if damaged > 0 {
		m.opts.Logger.Warn("the scrub dropped damaged blocks", "damaged", damaged, "checked", checked, "remedy", "check the disk's health")
	}
}
