package replay

import (
	"net/http"
	"net/http/httptest"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestIdleSecondsArePlottedAsZero(t *testing.T) {
	var counts tally
	for _, second := range []int64{1, 3, 10} {
		counts.at(second).Bytes = 1e6
	}
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if err := counts.report().WriteHTML(w); err != nil {
			t.Error(err)
		}
	}))
	t.Cleanup(page.Close)
	b := kit.StartBrowser(t, 800, 600)
	b.Open(page.URL)
	// For each second, whether the first plot's line passes through its top, or its bottom.
	b.Await(`[...Array(11).keys()].map(s => {
		const on = y => document.querySelector("polyline").isPointInStroke(new DOMPoint(60 * s, y))
		return on(0) ? "^" : on(140) ? "_" : "?"
	}).join("")`, "_^_^______^")
}
