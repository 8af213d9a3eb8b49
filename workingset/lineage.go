package workingset

import (
	"slices"

	"github.com/tiercache/tiercache/internal/codec"
)

// maxRuns is how many changes of writer a manifest looks back over.
const maxRuns = 128

// An ID tells a commit from any other, also from one of the same generation.
// The zero ID is the parent of a shard's first commit.
type ID struct {
	Generation int64
	// Nonce is shared by a run: the commits that one writer made in a row, with
	// no failure between them.
	Nonce uint64
}

// Follow makes m the child of parent, which may be nil. It continues the
// parent's run if it has the same nonce.
func (m *Manifest) Follow(parent *Manifest) {
	m.Generation, m.runs = parent.Identity().Generation+1, nil
	if parent != nil {
		m.runs = parent.history()
	}
	if parent == nil || parent.Nonce != m.Nonce {
		m.runs = append(slices.Clone(m.runs[max(len(m.runs)+1-maxRuns, 0):]), m.ID)
	}
}

func (m *Manifest) history() []ID {
	if m.runs == nil {
		return []ID{m.ID}
	}
	return m.runs
}

// Identity returns m's ID, or the zero ID if m is nil.
func (m *Manifest) Identity() ID {
	if m == nil {
		return ID{}
	}
	return m.ID
}

// Chained reports whether m knows its parent. A commit of format 1 does not.
func (m *Manifest) Chained() bool { return m.runs != nil }

// Ancestor returns the commit of that generation that m is or descends from, or
// the zero ID if m does not know of one.
func (m *Manifest) Ancestor(generation int64) ID {
	for _, run := range slices.Backward(m.history()) {
		if run.Generation <= generation && generation <= m.Generation {
			return ID{generation, run.Nonce}
		}
	}
	return ID{}
}

// Parent returns the commit that m follows.
func (m *Manifest) Parent() ID { return m.Ancestor(m.Generation - 1) }

func (m *Manifest) encodeRuns(w *codec.Writer) {
	w.Int(int64(len(m.runs)))
	for _, run := range m.runs {
		w.Int(run.Generation)
		w.Uint(run.Nonce)
	}
}

func (m *Manifest) decodeRuns(r *codec.Reader) {
	var last ID
	for range r.Count(maxRuns) {
		run := ID{r.Int(m.Generation), r.Uint()}
		r.Require(run.Generation > last.Generation)
		m.runs, last = append(m.runs, run), run
	}
	r.Require(m.runs == nil || last.Nonce == m.Nonce)
}
