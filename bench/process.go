package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// cpu returns the seconds, user and system, that the cache's process and its children have used.
func (t *trial) cpu() (seconds float64) {
	const parent, user, system, ticks = 1, 11, 12, 100 // fields after the name, in proc_pid_stat(5)
	pid := strconv.Itoa(t.pid)
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		text, _ := os.ReadFile(path)
		fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
		if len(fields) > system && (fields[parent] == pid || filepath.Base(filepath.Dir(path)) == pid) {
			for _, field := range fields[user : system+1] {
				n, _ := strconv.ParseFloat(field, 64)
				seconds += n / ticks
			}
		}
	}
	return seconds
}
