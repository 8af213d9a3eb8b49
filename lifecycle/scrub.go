package lifecycle

import (
	"golang.org/x/time/rate"

	"github.com/tiercache/tiercache/policies"
)

// scrub checks every block in tier2, slowly, and drops those that have rotted.
func (m *Manager) scrub(speed policies.Rate) {
	if m.Table.AwaitReady(m.ctx) != nil {
		return
	}
	buf := make([]byte, m.Table.BlockSize())
	pace := rate.NewLimiter(rate.Inf, len(buf))
	if speed != policies.Unlimited {
		pace.SetLimit(rate.Limit(speed))
	}
	var checked, damaged int
	for _, e := range m.Table.Entries() {
		for b := range e.Blocks() {
			if pace.WaitN(m.ctx, int(b.Size())) != nil {
				return
			}
			if checked++; b.Scrub(buf, true) != nil {
				damaged++
			}
		}
	}
	if damaged > 0 {
		m.Logger.Warn("the scrub dropped damaged blocks", "damaged", damaged, "checked", checked, "remedy", "check the disk's health")
	}
}
