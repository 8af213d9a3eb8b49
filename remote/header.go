package remote

import (
	"iter"
	"net/textproto"
	"slices"
	"strings"
)

// A Header is the HTTP fields that are stored with an object, beside those that
// [Object] names: how it may be cached and shown, its user metadata, and how the
// store keeps it. Headers can be compared, and the zero value is empty.
type Header struct {
	lines string // "Name:value\n", sorted
}

var (
	storedFields = []string{
		"Age", "Cache-Control", "Content-Disposition", "Content-Language", "Expires", "Vary", "X-Amz-Storage-Class", "X-Amz-Website-Redirect-Location",
		"X-Amz-Archive-Status", "X-Amz-Delete-Marker", "X-Amz-Expiration", "X-Amz-Missing-Meta", "X-Amz-Replication-Status", "X-Amz-Restore", "X-Amz-Tagging-Count",
	}
	storedPrefixes = []string{"X-Amz-Meta-", "X-Goog-Meta-", "X-Amz-Object-Lock-", "X-Amz-Server-Side-Encryption"}
)

// NewHeader takes from fields, such as a reply's [net/http.Header], those that
// belong in a Header. It joins the values of a field that is repeated.
func NewHeader(fields map[string][]string) Header {
	var lines []string
	for name, values := range fields {
		name = textproto.CanonicalMIMEHeaderKey(name)
		stored := slices.Contains(storedFields, name) || slices.ContainsFunc(storedPrefixes, func(p string) bool { return strings.HasPrefix(name, p) })
		stored = stored || (name == "Date" && fields["Expires"] != nil) // which is counted from it
		// These two kinds of version id have no place in an Object.
		stored = stored || (name == "X-Amz-Version-Id" && (slices.Contains(values, "null") || fields["X-Amz-Delete-Marker"] != nil))
		if value := strings.Join(values, ", "); stored && !strings.ContainsAny(name, ":\r\n") && !strings.ContainsAny(value, "\r\n") {
			lines = append(lines, name+":"+value+"\n")
		}
	}
	slices.Sort(lines)
	return Header{strings.Join(lines, "")}
}

// All yields each field's canonical name and its value.
func (h Header) All() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for line := range strings.Lines(h.lines) {
			if name, value, _ := strings.Cut(line[:len(line)-1], ":"); !yield(name, value) {
				return
			}
		}
	}
}

// Get returns the value of the field name, in any letter case, or "".
func (h Header) Get(name string) string {
	for rest := h.lines; rest != ""; {
		var line string
		line, rest, _ = strings.Cut(rest, "\n")
		if field, value, _ := strings.Cut(line, ":"); strings.EqualFold(field, name) {
			return value
		}
	}
	return ""
}
