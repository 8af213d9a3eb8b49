// Package lifecycle decides which blocks move between the tiers. It owns the
// eviction orders, which know nothing of a cache and can be used alone, and the
// [Manager], which ranks the blocks of one table by them and by the rules, and
// runs on a cron schedule. The table carries the moves out.
//
// Most programs want a whole cache, which is the module's root package.
package lifecycle
