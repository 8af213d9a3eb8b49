package workingset

import (
	"fmt"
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

// A Term is one primary's hold on a shard. A later one has a higher number, or the same and a higher nonce.
type Term struct {
	Number int64
	Nonce  uint64
}

func (t Term) String() string { return fmt.Sprintf("%d-%016x", t.Number, t.Nonce) }

// Follow makes m the child of parent, which may be nil. It continues the
// parent's run if it has the same nonce.
func (m *Manifest) Follow(parent *Manifest) {
	m.Generation, m.Runs = 1, nil
	if parent != nil {
		m.Generation, m.Runs = parent.Generation+1, parent.history()
	}
	if parent == nil || parent.Nonce != m.Nonce {
		m.Runs = append(slices.Clone(m.Runs[max(len(m.Runs)+1-maxRuns, 0):]), m.ID)
	}
}

func (m *Manifest) history() []ID {
	if m.Runs == nil {
		return []ID{m.ID}
	}
	return m.Runs
}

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

func (m *Manifest) encodeRuns(w *codec.Writer) {
	w.Int(int64(len(m.Runs)))
	for _, run := range m.Runs {
		w.Int(run.Generation)
		w.Uint(run.Nonce)
	}
}

func (m *Manifest) decodeRuns(r *codec.Reader) {
	var last ID
	for range r.Count(maxRuns) {
		run := ID{r.Int(m.Generation), r.Uint()}
		r.Require(run.Generation > last.Generation)
		m.Runs, last = append(m.Runs, run), run
	}
	r.Require(m.Runs == nil || last.Nonce == m.Nonce)
}
