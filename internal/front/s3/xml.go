package s3

import (
	"bytes"
	"encoding/xml"
	"io"
	"net/http"
	"strconv"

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

func sendXML[T any](c *call, status int, document T) {
	body := append([]byte(xml.Header), marshal(document)...)
	h := c.w.Header()
	web.Inert(h)
	h.Set("Content-Type", "application/xml")
	h.Set("Content-Length", strconv.Itoa(len(body)))
	c.w.WriteHeader(status)
	if c.r.Method != http.MethodHead {
		_, _ = c.w.Write(body) // the client has gone
	}
}

func marshal[T any](document T) []byte {
	text, _ := xml.Marshal(document) // our types are all text
	return text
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
	// Namespace is the root's. In XMLName, it would have each child declare that it has none.
	Namespace string    `xml:"xmlns,attr,omitempty"`
	Text      string    `xml:",chardata"`
	Children  []element `xml:",any"`
}

func parseElement(data []byte) (e element, err error) {
	err = xml.Unmarshal(bytes.TrimSpace(data), &e)
	e.edit(func(_ string, e *element) {
		e.XMLName.Space, e.Namespace = "", ""
		if e.Children != nil {
			e.Text = ""
		}
	})
	e.Namespace = namespace
	return e, err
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
