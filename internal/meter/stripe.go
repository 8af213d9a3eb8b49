package meter

import "unsafe"

// Stripe returns a number below 1<<bits that tends to stay the same for one
// goroutine, and to differ between goroutines. Go has no id for a CPU or a
// goroutine, but a stack address will do.
func Stripe(bits uint) uint64 {
	var local byte
	return uint64(uintptr(unsafe.Pointer(&local))>>11) * 0x9e3779b97f4a7c15 >> (64 - bits)
}
