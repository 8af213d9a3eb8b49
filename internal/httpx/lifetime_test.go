package httpx_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

func TestLifetimes(t *testing.T) {
	const noon, one = "Wed, 30 Dec 2026 12:00:00 GMT", "Wed, 30 Dec 2026 13:00:00 GMT"
	over, never := httpx.Lifetime{Limited: true}, httpx.Lifetime{Limited: true, MustRevalidate: true}
	for _, c := range []struct {
		fields []string
		want   httpx.Lifetime
	}{
		{[]string{"Vary", "Accept-Encoding", "Cache-Control", `public, private="Set-Cookie"`}, httpx.Lifetime{}},
		{[]string{"Cache-Control", "Private, max-age=60"}, httpx.Lifetime{Limited: true, MustRevalidate: true, NoStore: true}},
		{[]string{"Cache-Control", "max-age=60", "Vary", "Accept, *"}, never},
		{[]string{"Cache-Control", "max-age=0, must-revalidate"}, never},
		{[]string{"Cache-Control", "max-age=60, s-maxage=0"}, never},
		{[]string{"Cache-Control", "max-age=soon"}, over},
		{[]string{"Cache-Control", "max-age=60", "Age", "100"}, over},
		{[]string{"Cache-Control", "max-age=60", "Age", "20", "Expires", "0"}, httpx.Lifetime{Fresh: 40 * time.Second, Limited: true}},
		{[]string{"Expires", "0", "Date", noon}, over},
		{[]string{"Expires", noon, "Date", one}, over},
		{[]string{"Expires", one, "Date", noon}, httpx.Lifetime{Fresh: time.Hour, Limited: true}},
	} {
		h := http.Header{}
		for i := 0; i < len(c.fields); i += 2 {
			h.Set(c.fields[i], c.fields[i+1])
		}
		if got := httpx.LifetimeOf(remote.NewHeader(h)); got != c.want {
			t.Errorf("%q: got %+v, want %+v", c.fields, got, c.want)
		}
	}
}
