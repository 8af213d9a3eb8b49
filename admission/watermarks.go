package admission

import (
	"cmp"

	"github.com/tiercache/tiercache/policies"
)

// Level is the highest watermark that a disk is over.
type Level int32

// The levels.
const (
	Normal Level = iota
	Low
	High
	Flood
)

func (l Level) String() string { return [...]string{"normal", "low", "high", "flood"}[l] }

// A gauge is the use of bytes or of inodes, against the watermarks.
type gauge struct {
	used, total int64
	marks       [Flood + 1]int64
}

// gauges reads u. A watermark in bytes says nothing of inodes, which then keep the default.
func gauges(u Usage, w policies.Watermarks) (bytes, inodes gauge) {
	bytes = gauge{used: u.Used, total: u.Used + u.Free}
	if u.Inodes > 0 {
		inodes = gauge{used: u.Inodes - u.FreeInodes, total: u.Inodes}
	}
	defaults := [...]policies.Percent{Low: 85, High: 90, Flood: 95}
	for level, mark := range [...]policies.Amount{Low: w.Low, High: w.High, Flood: w.Flood} {
		bytes.marks[level] = mark.Percent.Of(bytes.total)
		if mark.Bytes > 0 {
			bytes.marks[level] = max(bytes.total-int64(mark.Bytes), 0)
		}
		inodes.marks[level] = cmp.Or(mark.Percent, defaults[level]).Of(inodes.total)
	}
	// Marks of mixed kinds can only be put in order now.
	for level := High; level >= Low; level-- {
		bytes.marks[level] = min(bytes.marks[level], bytes.marks[level+1])
		inodes.marks[level] = min(inodes.marks[level], inodes.marks[level+1])
	}
	return bytes, inodes
}

// level returns the level after was. It falls only once the use is clearly
// under a mark, and from flood only under high, so that it does not flap.
func (g gauge) level(was Level) Level {
	margin := min(g.total/100, (g.marks[High]-g.marks[Low])/4)
	for level := Flood; level > Normal; level-- {
		mark := g.marks[level]
		switch {
		case was < level:
		case level == Flood:
			mark = g.marks[High]
		default:
			mark -= margin
		}
		if g.used > mark {
			return level
		}
	}
	return Normal
}

func (g gauge) excess() int64 { return max(g.used-g.marks[Low], 0) }
