package remote

import (
	"fmt"
	"io/fs"
	"strings"
	"unicode/utf8"
)

// CheckKey returns an error that matches [fs.ErrInvalid] unless key is a
// relative, slash-separated UTF-8 path that stays within its origin.
func CheckKey(key string) error {
	var cause string
	switch {
	case key != "." && fs.ValidPath(key) && !strings.Contains(key, "\x00"):
		return nil
	case strings.Contains("/"+key+"/", "/../"):
		cause = `".." would climb out of the origin`
	case key == "":
		cause = "the name is empty"
	case !utf8.ValidString(key) || strings.Contains(key, "\x00"):
		cause = "the name is not UTF-8, or has a NUL in it"
	default:
		cause = `the name has an empty or "." element, or a slash at either end`
	}
	return fmt.Errorf("%w: %s", fs.ErrInvalid, cause)
}
