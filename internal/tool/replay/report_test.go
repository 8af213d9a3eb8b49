package replay

import (
	"strings"
	"testing"
)

func TestIdleSecondsArePlottedAsZero(t *testing.T) {
	var counts tally
	for _, second := range []int64{1, 3, 10} {
		counts.at(second).Bytes = 1e6
	}
	var page strings.Builder
	const want = `points="0.0,140.0 60.0,0.0 120.0,140.0 180.0,0.0 240.0,140.0 540.0,140.0 600.0,0.0 "`
	if err := counts.report().WriteHTML(&page); err != nil || !strings.Contains(page.String(), want) {
		t.Errorf("the page lacks %s: %v\n%s", want, err, &page)
	}
}
