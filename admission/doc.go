// Package admission decides what may enter a cache, and how fast. It owns the
// disks' watermarks, the rate limits on downloads, the budget for data in flight,
// and the reading of the rules. It stores and evicts nothing: a [Controller] is
// asked before each download and write, and says how much a disk has to shed.
//
// Most programs want a whole cache, which is the module's root package.
package admission
