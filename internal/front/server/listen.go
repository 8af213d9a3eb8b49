package server

import (
	"net/http"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/web"
)

// Listen opens the configured addresses, and returns the URL of the main one, if there is one.
func (s *Server) Listen() (url string, err error) {
	set, main := s.node.Settings(), http.Handler(s)
	if set.AdminListen != "" {
		main = http.HandlerFunc(s.serveAllButAdmin)
		if _, err := web.Listen(s.node, set.AdminListen, s, s, &s.node.Traffic.HTTP); err != nil {
			return "", err
		}
	}
	if set.Listen == "" {
		return "", nil
	}
	return web.Listen(s.node, set.Listen, main, s, &s.node.Traffic.HTTP)
}

func (s *Server) serveAllButAdmin(w http.ResponseWriter, r *http.Request) {
	if needs(r) == front.Admin {
		http.Error(w, "the admin routes are on server.admin_listen", http.StatusNotFound)
	} else {
		s.ServeHTTP(w, r)
	}
}
