package httpx

import (
	"strings"
)

// Directive finds name in the value of a Cache-Control field, and returns its argument, without quotes.
func Directive(cacheControl, name string) (argument string, ok bool) {
	for cacheControl != "" {
		end := 0
		for quoted := false; end < len(cacheControl) && (quoted || cacheControl[end] != ','); end++ {
			quoted = quoted != (cacheControl[end] == '"')
		}
		found, argument, _ := strings.Cut(cacheControl[:end], "=")
		if strings.EqualFold(strings.TrimSpace(found), name) {
			return strings.Trim(argument, ` "`), true
		}
		cacheControl = cacheControl[min(end+1, len(cacheControl)):]
	}
	return "", false
}
