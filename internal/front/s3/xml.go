package s3

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/s3x"
)

const (
	namespace = "http://s3.amazonaws.com/doc/2006-03-01/"
	// maxRequestXML has room for 10,000 parts, and maxReplyXML for 1,000 keys that are escaped throughout.
	maxRequestXML = 4 << 20
	maxReplyXML   = 16 << 20
)

var errTooMuchXML = s3x.Errorf(http.StatusBadRequest, "MaxMessageLengthExceeded", "the XML is too long")

func (c *call) sendXML(status int, document element) {
	body := document.appendTo([]byte(xml.Header))
	h := c.w.Header()
	web.Inert(h)
	h.Set("Content-Type", "application/xml")
	h.Set("Content-Length", strconv.Itoa(len(body)))
	c.w.WriteHeader(status)
	if c.r.Method != http.MethodHead {
		_, _ = c.w.Write(body) // the client has gone
	}
}

// readAll is [io.ReadAll] with a limit.
func readAll(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, errTooMuchXML
	}
	return data, err
}

// An element is any XML that has no mixed content. Attributes are dropped.
type element struct {
	XMLName xml.Name
	// Namespace is set for the root.
	Namespace string    `xml:"-"`
	Text      string    `xml:",chardata"`
	Children  []element `xml:",any"`
}

// XML 1.0 cannot have most control characters, but a key can, and S3 writes them as references.
// encoding/xml refuses to read those, and writes another character in their place. So
// elements are written here, and such a character is read as its number between two shields.
const shield = '\ufdd0'

var (
	unreadable = regexp.MustCompile(`&#x?[[:xdigit:]]+;|[\x01-\x08\x0b\x0c\x0e-\x1f\x{fdd0}\x{fffe}\x{ffff}]`)
	shielded   = regexp.MustCompile(`\x{fdd0}\d+\x{fdd0}`)
)

func isOdd(c rune) bool { return c < ' ' || c == shield || c == 0xfffe || c == 0xffff }

func addShields(found []byte) []byte {
	c, _ := utf8.DecodeRune(found)
	if c == '&' {
		digits, base := strings.Trim(string(found), "&#;"), 10
		if hex, ok := strings.CutPrefix(digits, "x"); ok {
			digits, base = hex, 16
		}
		n, _ := strconv.ParseInt(digits, base, 32)
		c = rune(n)
	}
	if !isOdd(c) || c == 0 {
		return found
	}
	return fmt.Appendf(nil, "%c%d%[1]c", shield, c)
}

func removeShields(found string) string {
	n, _ := strconv.Atoi(strings.Trim(found, string(shield)))
	return string(rune(n))
}

func parseElement(data []byte) (e element, err error) {
	if bytes.Contains(data, []byte("&#")) || bytes.ContainsFunc(data, func(c rune) bool { return isOdd(c) && c != '\n' }) {
		data = unreadable.ReplaceAllFunc(data, addShields)
	}
	err = xml.Unmarshal(bytes.TrimSpace(data), &e)
	e.edit(func(_ string, e *element) {
		e.XMLName.Space = ""
		if e.Children != nil {
			e.Text = ""
		} else if strings.ContainsRune(e.Text, shield) {
			e.Text = shielded.ReplaceAllStringFunc(e.Text, removeShields)
		}
	})
	e.Namespace = namespace
	return e, err
}

// appendTo appends e as XML.
func (e element) appendTo(out []byte) []byte {
	out = append(append(out, '<'), e.XMLName.Local...)
	if e.Namespace != "" {
		out = append(out, ` xmlns="`+e.Namespace+`"`...)
	}
	out = append(out, '>')
	for _, c := range e.Text {
		if entity := entities[c]; entity != "" {
			out = append(out, entity...)
		} else if isOdd(c) {
			out = fmt.Appendf(out, "&#x%x;", c)
		} else {
			out = utf8.AppendRune(out, c)
		}
	}
	for _, child := range e.Children {
		out = child.appendTo(out)
	}
	return append(append(append(out, "</"...), e.XMLName.Local...), '>')
}

var entities = map[rune]string{'<': "&lt;", '>': "&gt;", '&': "&amp;", '"': "&quot;"}

// remove takes out the children that are called one of names.
func (e *element) remove(names ...string) {
	e.Children = slices.DeleteFunc(e.Children, func(child element) bool { return slices.Contains(names, child.XMLName.Local) })
}

// edit calls change for e and all below it, with the name of each one's parent.
func (e *element) edit(change func(parent string, e *element)) { e.editIn("", change) }

func (e *element) editIn(parent string, change func(string, *element)) {
	change(parent, e)
	for i := range e.Children {
		e.Children[i].editIn(e.XMLName.Local, change)
	}
}

// field returns the text of the first child of that name, or "".
func (e *element) field(name string) string {
	for _, child := range e.Children {
		if child.XMLName.Local == name {
			return child.Text
		}
	}
	return ""
}

func leaf(name, text string) element { return element{XMLName: xml.Name{Local: name}, Text: text} }

func branch(name string, children ...element) element {
	return element{XMLName: xml.Name{Local: name}, Children: children}
}

func document(name string, children ...element) element {
	return element{XMLName: xml.Name{Local: name}, Namespace: namespace, Children: children}
}
