package replay

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/policies"
)

// maxRequest bounds one read, which a worker holds in memory.
const maxRequest = 256 << 20

// DefaultProfiles reads every file once, from start to end.
const DefaultProfiles = "files: [{match: '', access: {copy: 1}}]\naccess: {copy: {fraction: 1, request_size: [{size: 1MiB}]}}\n"

// Profiles say how the files of a log are read.
type Profiles struct {
	// Files are tried in order.
	Files  []fileProfile            `yaml:"files"`
	Access map[string]accessProfile `yaml:"access"`
}

type fileProfile struct {
	Match pattern `yaml:"match"`
	// Access gives each access profile's weight.
	Access map[string]float64 `yaml:"access"`
}

type accessProfile struct {
	// Fraction is how much of the file is read. Past 1, reading wraps around.
	Fraction    float64      `yaml:"fraction"`
	Rate        rate         `yaml:"rate"`
	RequestSize distribution `yaml:"request_size"`
	// Seek is the distance from the end of one read to the start of the next.
	Seek distribution `yaml:"seek"`
}

// A distribution picks a bucket by weight, and then its size, or one from that up to To.
type distribution []struct {
	Size   size     `yaml:"size"`
	To     *size    `yaml:"to"`
	Weight *float64 `yaml:"weight"` // 1 if left out
}

type (
	pattern struct{ *regexp.Regexp }
	size    int64
	rate    policies.Rate
)

func atLine(n *yaml.Node, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("line %d: %w", n.Line, err)
}

func (p *pattern) UnmarshalYAML(n *yaml.Node) (err error) {
	p.Regexp, err = regexp.Compile(n.Value)
	return atLine(n, err)
}

func (s *size) UnmarshalYAML(n *yaml.Node) error {
	text, negative := strings.CutPrefix(strings.TrimSpace(n.Value), "-")
	v, err := parseSize(text, "", false)
	*s = size(v)
	if negative {
		*s = -*s
	}
	return atLine(n, err)
}

func (r *rate) UnmarshalYAML(n *yaml.Node) error {
	return atLine(n, (*policies.Rate)(r).UnmarshalText([]byte(n.Value)))
}

// ParseProfiles parses and checks profiles in YAML.
func ParseProfiles(text []byte) (*Profiles, error) {
	dec := yaml.NewDecoder(input.NewTextReader(bytes.NewReader(text)))
	dec.KnownFields(true)
	p := new(Profiles)
	if err := dec.Decode(p); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if p.Files == nil {
		return nil, errors.New("files: there is no file profile")
	}
	for i, f := range p.Files {
		if f.Match.Regexp == nil || len(f.Access) == 0 {
			return nil, fmt.Errorf("files[%d]: needs match and access", i)
		}
		for name, weight := range f.Access {
			if _, ok := p.Access[name]; !ok || !sane(weight) {
				return nil, fmt.Errorf("files[%d].access: %q needs a profile under access, and a positive weight", i, name)
			}
		}
	}
	for name, a := range p.Access {
		if !sane(a.Fraction) {
			return nil, fmt.Errorf("access.%s.fraction: must be over 0", name)
		}
		if len(a.RequestSize) == 0 || !a.RequestSize.within(1, maxRequest) || !a.Seek.within(-1<<59, 1<<59) {
			return nil, fmt.Errorf("access.%s: needs request sizes from 1 byte to 256MiB, positive weights, and each to at least its size", name)
		}
	}
	return p, nil
}

func sane(x float64) bool { return x > 0 && x < 1e9 }

func (d distribution) within(least, most size) bool {
	for _, b := range d {
		if b.Size < least || b.Size > most || (b.To != nil && (*b.To < b.Size || *b.To > most)) || (b.Weight != nil && !sane(*b.Weight)) {
			return false
		}
	}
	return true
}

// pick returns the index of one of n things, by weight.
func pick(random *rand.Rand, n int, weight func(int) float64) (picked int) {
	var total float64
	for i := range n {
		total += weight(i)
		if random.Float64()*total < weight(i) {
			picked = i
		}
	}
	return picked
}

func (d distribution) draw(random *rand.Rand) int64 {
	if len(d) == 0 {
		return 0
	}
	b := d[pick(random, len(d), func(i int) float64 { return *cmp.Or(d[i].Weight, new(1.0)) })]
	if b.To == nil {
		return int64(b.Size)
	}
	return int64(b.Size) + random.Int64N(int64(*b.To-b.Size)+1)
}

// find returns the file profile of name, or nil.
func (p *Profiles) find(name string) *fileProfile {
	for i, f := range p.Files {
		if f.Match.MatchString("/" + name) {
			return &p.Files[i]
		}
	}
	return nil
}

// Reads returns the offset and length of each read of one open, and their rate
// in bytes a second, which is 0 for no limit. They follow from seed and id alone.
func (p *Profiles) Reads(seed uint64, id int64, name string, fileSize int64) (iter.Seq2[int64, int], float64) {
	random := rand.New(rand.NewPCG(seed, uint64(id+1)*0x9e3779b97f4a7c15))
	weights := p.find(name).Access
	names := slices.Sorted(maps.Keys(weights))
	a := p.Access[names[pick(random, len(names), func(i int) float64 { return weights[names[i]] })]]
	return func(yield func(int64, int) bool) {
		var off int64
		for left := int64(min(a.Fraction*float64(fileSize), 1<<62)); left > 0; {
			off = ((off+a.Seek.draw(random))%fileSize + fileSize) % fileSize
			n := min(a.RequestSize.draw(random), fileSize-off, left)
			if !yield(off, int(n)) {
				return
			}
			off, left = off+n, left-n
		}
	}, float64(a.Rate)
}
