package policies

import "fmt"

// A Quota gives the files that it matches a share of tier2. They may borrow
// free space beyond it, up to a limit, and give that back first.
type Quota struct {
	Match string `yaml:"match"`
	// Share is of tier2's capacity. ShareBytes takes its place where the key has a size.
	Share      Percent `yaml:"share"`
	ShareBytes Size    `yaml:"-"`
	// Limit, if set, is the most that the files may take, even if they are pinned.
	Limit Amount `yaml:"limit,omitempty"`
}

// A writtenQuota is a [Quota] as a file has it.
type writtenQuota struct {
	Match string  `yaml:"match"`
	Share Amount  `yaml:"share,omitempty"`
	Limit *Amount `yaml:"limit,omitempty"`
}

func (q Quota) share() Amount { return Amount{q.ShareBytes, q.Share} }

// MarshalYAML writes either kind of share under one key.
func (q Quota) MarshalYAML() (any, error) {
	w := writtenQuota{Match: q.Match, Share: q.share()}
	if q.Limit != (Amount{}) {
		w.Limit = &q.Limit
	}
	return w, nil
}

// Bounds returns the share and the limit in a tier2 of that capacity. With no limit, that is the capacity.
func (q Quota) Bounds(capacity int64) (share, limit int64) {
	limit = capacity
	if q.Limit != (Amount{}) {
		limit = min(q.Limit.Of(capacity), capacity)
	}
	return min(q.share().Of(capacity), limit), limit
}

func (ps *problems) quotas(c Config) {
	var total Amount
	capacity := int64(c.Tier2.Capacity.Bytes) // 0 if it depends on the disks
	for i, q := range c.Quotas {
		key := fmt.Sprintf("quotas[%d]", i)
		ps.glob(key+".match", q.Match)
		ps.amount(key+".share", q.share())
		ps.amount(key+".limit", q.Limit)
		if q.share() == (Amount{}) && q.Limit == (Amount{}) {
			ps.add(key+".share", "must be over 0%%, unless there is a limit")
		}
		if q.Limit != (Amount{}) && exceeds(q.share(), q.Limit, capacity) {
			ps.add(key+".share", "%v is over the limit, which is %v", q.share(), q.Limit)
		}
		total.Percent, total.Bytes = total.Percent+q.Share, total.Bytes+q.ShareBytes
		if total.Percent > 100.001 {
			ps.add(key+".share", "brings the shares to %v, over 100%%", total.Percent)
		} else if capacity > 0 && total.Bytes > 0 && total.Of(capacity) > capacity {
			ps.add(key+".share", "brings the shares to %v, over tier2.capacity", Size(total.Of(capacity)))
		}
	}
}

// exceeds reports whether a is known to be more than b. capacity is 0 if it is not known.
func exceeds(a, b Amount, capacity int64) bool {
	if a.Percent != 0 && b.Percent != 0 {
		return a.Percent > b.Percent
	}
	return (capacity > 0 || b.Percent == 0) && a.Of(capacity) > b.Of(capacity)
}
