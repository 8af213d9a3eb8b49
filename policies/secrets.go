package policies

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/tiercache/tiercache/internal/input"
)

const mask = "********"

// Secret is a credential, or where to find one, written as in YAML: "{file: PATH}" or
// "{env: NAME}". A credential prints masked in every format; [Secret.Load] returns it.
type Secret string

var secretSource = regexp.MustCompile(`(?s)^\{(file|env): (.+)\}$`)

func (s Secret) source() TokenSource {
	switch m := secretSource.FindStringSubmatch(string(s)); {
	case m == nil:
		return TokenSource{Literal: s}
	case m[1] == "file":
		return TokenSource{File: m[2]}
	default:
		return TokenSource{Env: m[2]}
	}
}

// Load returns the credential. It is one line, which may have spaces in it.
func (s Secret) Load() (string, error) {
	source := s.source()
	if source.Literal == s {
		return string(s), nil
	}
	text, where, err := source.read()
	if err == nil && text == "" {
		return "", fmt.Errorf("%s is empty, or is not set", where)
	} else if err == nil && strings.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("%s must hold one line of text", where)
	}
	return text, err
}

func (s Secret) String() string {
	if s == "" || s.source().Literal == "" {
		return string(s)
	}
	return mask
}

// GoString implements [fmt.GoStringer].
func (s Secret) GoString() string { return strconv.Quote(s.String()) }

// MarshalText implements [encoding.TextMarshaler].
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// A TokenSource is a token, or the file or environment variable that holds it. At most one field is set.
type TokenSource struct {
	File string `yaml:"file,omitempty" kind:"path"`
	Env  string `yaml:"env,omitempty"`
	// Literal is written in YAML as a plain value.
	Literal Secret `yaml:"-"`
}

// MarshalYAML masks a literal.
func (t TokenSource) MarshalYAML() (any, error) {
	type fields TokenSource
	if t.Literal != "" {
		return mask, nil
	}
	return fields(t), nil
}

// Load returns the token, or "" if t names no source.
func (t TokenSource) Load() (Secret, error) {
	text, where, err := t.read()
	if err != nil {
		return "", err
	}
	if t != (TokenSource{}) && (text == "" || strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })) {
		return "", fmt.Errorf("%s must be set, and hold one word of printable ASCII", where)
	}
	return Secret(text), nil
}

func (t TokenSource) read() (text, where string, err error) {
	switch {
	case t.Env != "":
		return strings.TrimSpace(os.Getenv(t.Env)), "the variable " + t.Env, nil
	case t.File == "":
		return string(t.Literal), "the value", nil
	}
	f, err := os.Open(t.File)
	if err != nil {
		return "", "", err
	}
	defer f.Close()
	data, err := io.ReadAll(input.NewTextReader(io.LimitReader(f, maxFileSize)))
	return strings.TrimSpace(string(data)), t.File, err
}

// secret returns t in the form of a [Secret].
func (t TokenSource) secret() Secret {
	switch {
	case t.File != "":
		return Secret("{file: " + t.File + "}")
	case t.Env != "":
		return Secret("{env: " + t.Env + "}")
	}
	return t.Literal
}

var variable = regexp.MustCompile(`^\$(\{\w+\}|[A-Z][A-Z0-9_]*)$`)

// check refuses a literal that was most likely meant to name a source, since anyone could guess it.
func (t TokenSource) check() error {
	literal := string(t.Literal)
	switch {
	case (t.File != "" && t.Env != "") || (literal != "" && t.File+t.Env != ""):
		return errors.New("comes from a file or from env, not both")
	case literal == mask:
		return errors.New("is the mask that config show prints: put the secret back")
	case variable.MatchString(literal):
		return fmt.Errorf("is not expanded: write {env: %s}", strings.Trim(literal, "${}"))
	case literal == "":
		return nil
	}
	if info, err := os.Stat(literal); (err == nil && !info.IsDir() && strings.Contains(literal, "/")) || strings.HasPrefix(literal, "~/") {
		return fmt.Errorf("is the name of a file: write {file: %s}", literal)
	}
	return nil
}

// LoadSecrets returns o with each of its secrets read from its file or variable.
func (o Origin) LoadSecrets() (Origin, error) {
	var errs []error
	load := func(key string, s Secret) Secret {
		text, err := s.Load()
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", key, err))
		}
		return Secret(text)
	}
	o.AccessKey = string(load("access_key", Secret(o.AccessKey)))
	o.SecretKey, o.BearerToken = load("secret_key", o.SecretKey), load("bearer_token", o.BearerToken)
	headers := map[string]Secret{}
	for name, value := range o.Headers {
		headers[name] = load("headers."+name, value)
	}
	o.Headers = headers
	return o, errors.Join(errs...)
}
