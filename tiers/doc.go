// Package tiers is the entry table. It knows every file, and for each block
// whether it is in memory (tier1), on local disk (tier2) or only at the origin
// (tier3). It owns that memory and those disks, holds them to their capacities,
// and checks every byte that it reads from disk.
//
// It carries out moves between the tiers, and decides none: a [Policy] picks the
// victims. It fetches nothing, and keeps no index: its user stores what it has
// downloaded, and saves its [Record]s.
//
// Most programs want a whole cache, which is the module's root package.
package tiers
