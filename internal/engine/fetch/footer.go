package fetch

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/readahead/parquet"
	"github.com/tiercache/tiercache/policies"
)

// maxFooterLoads bounds the memory of the footers that are being read.
const maxFooterLoads = 8

// isParquet reports whether h is to be read ahead by columns.
func (h *File) isParquet() bool {
	cfg := h.f.admission.Config()
	return !h.sequential && slices.ContainsFunc(cfg.Rules, func(r policies.Rule) bool { return r.Prefetch.Format != "" }) &&
		admission.Treat(cfg, h.entry.Name().String()).Prefetch.Format == "parquet"
}

// goLoadFooter gives hist the file's layout, in the background.
func (h *File) goLoadFooter(hist *history) {
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mu.closed || !h.entry.Ref() {
		return
	}
	own := &File{entry: h.entry, counters: h.counters, intent: h.intent, scan: h.scan, random: true, source: h.source, f: f}
	f.mu.pending++
	f.requests.Go(func() {
		defer f.lessPending()
		defer own.Close()
		f.footerLoads <- struct{}{}
		layout, err := own.readFooter(f.ctx)
		<-f.footerLoads
		f.histories.charge(own.entry.ID(), hist, layout.Len())
		room := own.room()
		hist.mu.Lock()
		hist.footerAsked = err == nil // or else the next read tries again
		wants := hist.SetLayout(layout, room)
		hist.mu.Unlock()
		own.follow(forecast{hist, wants})
	})
}

// readFooter returns nil for a file that has none that can be understood, or that would not be cached.
func (h *File) readFooter(ctx context.Context) (*parquet.Layout, error) {
	decision, err := h.admit()
	if err = cmp.Or(err, decision.Refusal, decision.NoPrefetch); errors.Is(err, admission.ErrPaused) {
		return nil, err
	} else if err != nil {
		return nil, nil
	}
	r, end := reader{File: h, ctx: ctx}, h.size()-parquet.TrailerSize
	defer r.release()
	var trailer [parquet.TrailerSize]byte
	if _, err := r.read(trailer[:], end); err != nil {
		return nil, err
	}
	var layout *parquet.Layout
	n, err := parquet.FooterSize(trailer, h.size())
	if err == nil {
		data := make([]byte, n)
		if _, err := r.read(data, end-n); err != nil {
			return nil, err
		}
		layout, err = parquet.Parse(data, end-n)
	}
	if err != nil {
		h.f.log.Debug("a file is read ahead as any other", "file", h.entry.Name().String(), "error", err)
	}
	return layout, nil
}
