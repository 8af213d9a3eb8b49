package policies

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/input"
)

// Size is a number of bytes. As text it is a plain number, or has one of the
// units KiB, MiB, GiB and TiB, the decimal KB, MB, GB and TB, or the binary k,
// m, g and t, in any letter case.
type Size int64

// Binary sizes.
const (
	KiB Size = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

// sizeUnits is in order of preference for printing.
var sizeUnits = []struct {
	name string
	size Size
}{
	{"TiB", TiB}, {"TB", 1e12}, {"GiB", GiB}, {"GB", 1e9}, {"MiB", MiB}, {"MB", 1e6}, {"KiB", KiB}, {"KB", 1e3},
	{"B", 1}, {"t", TiB}, {"g", GiB}, {"m", MiB}, {"k", KiB},
}

var quantity = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)\s*([^\d.,\s]*)$`)

// tidy trims text and turns the no-break spaces of pasted text into plain ones.
func tidy(text []byte) string {
	return strings.Join(strings.Fields(string(text)), " ")
}

// splitQuantity splits "1.5 GiB" into its number and its unit.
func splitQuantity(s, example string) (n float64, unit string, err error) {
	m := quantity.FindStringSubmatch(s)
	switch {
	case m != nil:
		n, err = strconv.ParseFloat(m[1], 64)
		return n, m[2], err
	case strings.HasPrefix(s, "-"):
		return 0, "", fmt.Errorf("%q is negative", s)
	case strings.Contains(s, ","):
		return 0, "", fmt.Errorf("%q has a comma: use a point for decimals and no thousands separator", s)
	}
	return 0, "", fmt.Errorf("%q is not a number with a unit, such as %s", s, example)
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (s *Size) UnmarshalText(text []byte) error {
	str := tidy(text)
	n, unit, err := splitQuantity(str, "256MiB")
	if err != nil {
		return err
	}
	if unit == "" {
		// Nobody means a size of 10 bytes.
		if n != math.Trunc(n) || (n > 0 && n < 1024) {
			return fmt.Errorf("%q has no unit: write, say, %sGiB or %[2]sMiB", str, str)
		}
		unit = "B"
	}
	for _, u := range sizeUnits {
		if !strings.EqualFold(u.name, unit) {
			continue
		}
		n *= float64(u.size)
		if n >= 1<<62 {
			return fmt.Errorf("%q is too large", str)
		}
		*s = Size(math.Round(n))
		return nil
	}
	return fmt.Errorf("%q has the unknown unit %q: use KiB, MiB, GiB, TiB, KB, MB, GB or TB", str, unit)
}

// String returns the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	for _, u := range sizeUnits {
		if s != 0 && s%u.size == 0 {
			return strconv.FormatInt(int64(s/u.size), 10) + u.name
		}
	}
	return "0"
}

// MarshalText implements [encoding.TextMarshaler].
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// Percent is a share from 0 to 100. As text it needs its sign: "85%".
type Percent float64

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Percent) UnmarshalText(text []byte) error {
	s := tidy(text)
	n, unit, err := splitQuantity(s, "90%")
	switch {
	case err != nil:
		return err
	case unit != "%":
		return fmt.Errorf("%q is not a percentage: write it with its sign, such as 90%%", s)
	case n > 100:
		return fmt.Errorf("%q is over 100%%", s)
	}
	*p = Percent(n)
	return nil
}

// Of returns that share of total.
func (p Percent) Of(total int64) int64 { return int64(float64(total) * float64(p) / 100) }

func (p Percent) String() string { return strconv.FormatFloat(float64(p), 'f', -1, 64) + "%" }

// MarshalText implements [encoding.TextMarshaler].
func (p Percent) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// Amount is a size or a percentage. At most one of its fields is set.
type Amount struct {
	Bytes   Size
	Percent Percent
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (a *Amount) UnmarshalText(text []byte) error {
	*a = Amount{}
	s := tidy(text)
	if strings.HasSuffix(s, "%") {
		return a.Percent.UnmarshalText(text)
	}
	if n, err := strconv.ParseFloat(s, 64); err == nil && n > 0 && n <= 100 {
		return fmt.Errorf("%q has no unit: write a percentage, such as 90%%, or a size, such as 10GiB", s)
	}
	return a.Bytes.UnmarshalText(text)
}

// Of returns the amount in bytes, taking a percentage as one of total.
func (a Amount) Of(total int64) int64 { return int64(a.Bytes) + a.Percent.Of(total) }

func (a Amount) String() string {
	if a.Percent != 0 {
		return a.Percent.String()
	}
	return a.Bytes.String()
}

// MarshalText implements [encoding.TextMarshaler].
func (a Amount) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// Duration is a length of time. As text it is what [time.ParseDuration] takes,
// with d for days, or "never".
type Duration time.Duration

const (
	// Never is the duration that does not end.
	Never Duration = math.MaxInt64
	// Immediately is what "0s" parses to, since zero means unset in an [Origin] or a [Rule].
	Immediately Duration = 1
)

const day = 24 * time.Hour

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(text []byte) error {
	s := strings.ToLower(strings.ReplaceAll(tidy(text), " ", ""))
	if s == "never" {
		*d = Never
		return nil
	}
	if n, err := strconv.ParseFloat(s, 64); err == nil && n > 0 {
		return fmt.Errorf("%q has no unit: write, say, %ss, %[2]sm, %[2]sh or %[2]sd", s, s)
	}
	v, err := input.ParseDuration(s)
	if err != nil {
		return fmt.Errorf("%q is not a duration, such as 30s, 10m, 12h, 7d or never", tidy(text))
	}
	*d = max(Duration(v), Immediately)
	return nil
}

func (d Duration) String() string {
	v := time.Duration(d)
	switch {
	case d == Never:
		return "never"
	case d == 0 || d == Immediately:
		return "0s"
	case v%day == 0:
		return fmt.Sprintf("%dd", v/day)
	case v%time.Hour == 0:
		return fmt.Sprintf("%dh", v/time.Hour)
	case v%time.Minute == 0:
		return fmt.Sprintf("%dm", v/time.Minute)
	}
	return v.String()
}

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// Rate is bytes a second. As text it is a [Size], with or without "/s", or "unlimited".
type Rate int64

// Unlimited is the zero Rate.
const Unlimited Rate = 0

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Rate) UnmarshalText(text []byte) error {
	s := strings.ToLower(tidy(text))
	if s == "unlimited" {
		*r = Unlimited
		return nil
	}
	var size Size
	if err := size.UnmarshalText([]byte(strings.TrimSuffix(strings.ReplaceAll(s, "/ ", "/"), "/s"))); err != nil {
		return err
	}
	if size == 0 {
		return errors.New("0 is unclear: write unlimited, or a rate such as 100MB/s")
	}
	*r = Rate(size)
	return nil
}

func (r Rate) String() string {
	if r == Unlimited {
		return "unlimited"
	}
	return Size(r).String() + "/s"
}

// MarshalText implements [encoding.TextMarshaler].
func (r Rate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }
