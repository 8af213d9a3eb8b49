package s3

import (
	"slices"
	"testing"
)

// Whatever is parsed must mean the same to the next reader, once it has been written again.
func FuzzElement(f *testing.F) {
	f.Add([]byte(`<Delete xmlns="x"><Object><Key>a&amp;&#13;<![CDATA[<b>]]></Key></Object> <Quiet>true</Quiet></Delete>`))
	f.Fuzz(func(t *testing.T, data []byte) {
		texts := func(e element) (all []string) {
			e.edit(func(_ string, e *element) { all = append(all, e.Text) })
			return all
		}
		if first, err := parseElement(data); err == nil {
			if second, err := parseElement(first.appendTo(nil)); err == nil && !slices.Equal(texts(first), texts(second)) {
				t.Errorf("%q became %q", texts(first), texts(second))
			}
		}
	})
}

func TestNoCharacterOfAKeyIsLost(t *testing.T) {
	const key = "a\x01\r\n\t\ufdd01\ufdd0\uffff&#1;<é"
	text := document("Key", leaf("Key", key)).appendTo(nil)
	if e, err := parseElement(text); err != nil || e.field("Key") != key {
		t.Errorf("%s is read as %q, %v", text, e.field("Key"), err)
	}
}
