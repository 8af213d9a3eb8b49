// Package xrootx is the wire format of the xroot protocol, for both sides.
package xrootx

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
)

var be = binary.BigEndian

// A Code names a request.
type Code uint16

// The requests.
const (
	Auth     Code = 3000
	Query    Code = 3001
	Close    Code = 3003
	Dirlist  Code = 3004
	Protocol Code = 3006
	Login    Code = 3007
	Mkdir    Code = 3008
	Open     Code = 3010
	Ping     Code = 3011
	ChkPoint Code = 3012
	Read     Code = 3013
	Remove   Code = 3014
	Sync     Code = 3016
	Stat     Code = 3017
	Write    Code = 3019
	Prepare  Code = 3021
	EndSess  Code = 3023
	ReadV    Code = 3025
	PgWrite  Code = 3026
	Locate   Code = 3027
	Truncate Code = 3028
	SigVer   Code = 3029
	WriteV   Code = 3031
)

var names = map[Code]string{
	Auth: "auth", Close: "close", Login: "login", Ping: "ping", Protocol: "protocol", Sync: "sync", EndSess: "endsess",
	Query: "query", Dirlist: "dirlist", Open: "open", Read: "read", Stat: "stat", Prepare: "prepare", ReadV: "readv", Locate: "locate",
	Mkdir: "mkdir", Remove: "rm", Write: "write", WriteV: "writev", Truncate: "truncate",
}

// String returns the name of a request that we serve, and the number of any other.
func (c Code) String() string { return cmp.Or(names[c], strconv.Itoa(int(c))) }

// A Status says what a reply's frame is.
type Status uint16

// The statuses.
const (
	OK       Status = 0
	OKSoFar  Status = 4000
	Attn     Status = 4001
	Failed   Status = 4003
	Redirect Status = 4004
	Wait     Status = 4005
	WaitResp Status = 4006
)

// The actions of an Attn.
const (
	Message    = 5002
	LateAnswer = 5008
)

// The flags of a Protocol request, and of its reply.
const (
	AbleTLS = 0x02
	WantTLS = 0x04

	IsServer  = 0x1
	IsManager = 0x2
	IsCache   = 0x80
	IsProxy   = 0x200
	HaveTLS   = 0x80000000
	GotoTLS   = 0x40000000
	TLSData   = 0x01000000
	TLSLogin  = 0x04000000
	TLSSess   = 0x08000000
)

// What a Login says that its client takes: a redirection to a URL, in byte 13, and unasked messages, in byte 14.
const (
	TakesURLs = 0x01
	TakesAttn = 0x80
)

// The options of an Open, of a Dirlist, and of a Mkdir.
const (
	OpenCompress = 0x1
	OpenReplace  = 0x2
	OpenNew      = 0x8
	OpenRead     = 0x10
	OpenUpdate   = 0x20
	OpenRefresh  = 0x80
	OpenMakePath = 0x100
	OpenRetStat  = 0x400
	// OpenPOSC has the file persist only on a successful close.
	OpenPOSC   = 0x1000
	OpenWrites = OpenReplace | OpenNew | OpenUpdate | 0x200 | 0x8000

	ListStat = 2

	MakePath = 1
)

const (
	// Version is the oldest that has TLS. It has no pgread, so clients use Read.
	Version = 0x500
	// DefaultPort is that of a URL with none.
	DefaultPort = "1094"
	// Handshake is what a client begins with.
	Handshake = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x04\x00\x00\x07\xdc"
	// SessionSize is the length of a session's id. What follows it in the reply to a Login is the offer.
	SessionSize = 16
)

// A Handle names an open file on one connection.
type Handle uint32

// Params are a request's fixed part. What lies where depends on its code.
type Params [16]byte

// Uint16 returns the number at that offset.
func (p *Params) Uint16(at int) uint16 { return be.Uint16(p[at:]) }

// Uint32 returns the number at that offset.
func (p *Params) Uint32(at int) uint32 { return be.Uint32(p[at:]) }

// With16 returns p with v at that offset.
func (p Params) With16(at int, v uint16) Params {
	be.PutUint16(p[at:], v)
	return p
}

// With32 returns p with v at that offset.
func (p Params) With32(at int, v uint32) Params {
	be.PutUint32(p[at:], v)
	return p
}

// A Request is one message of a client's.
type Request struct {
	Stream uint16
	Code   Code
	Params Params
	Data   []byte
}

// Append appends r as it is sent.
func (r *Request) Append(b []byte) []byte {
	b = append(be.AppendUint16(be.AppendUint16(b, r.Stream), uint16(r.Code)), r.Params[:]...)
	return append(be.AppendUint32(b, uint32(len(r.Data))), r.Data...)
}

// ErrMalformed means that the peer does not keep to the protocol, or to our limits.
var ErrMalformed = errors.New("malformed xroot message")

// ReadRequest reads one. The data of a Write, and any that is longer than limit, is left unread, and its length returned.
func ReadRequest(in io.Reader, limit int) (r Request, unread int64, err error) {
	var head [24]byte
	if _, err := io.ReadFull(in, head[:]); err != nil {
		return r, 0, err
	}
	r = Request{Stream: be.Uint16(head[:]), Code: Code(be.Uint16(head[2:])), Params: Params(head[4:])}
	switch n := int64(int32(be.Uint32(head[20:]))); {
	case n < 0:
		return r, 0, fmt.Errorf("%w: a negative length", ErrMalformed)
	case n > int64(limit) || r.Code == Write:
		return r, n, nil
	default:
		r.Data = make([]byte, n)
	}
	_, err = io.ReadFull(in, r.Data)
	return r, 0, err
}

// A Frame is the header of one message of a server's. Length bytes follow it.
type Frame struct {
	Stream uint16
	Status Status
	Length int
}

// FrameSize is that of a Frame as it is sent.
const FrameSize = 8

// Append appends f as it is sent.
func (f Frame) Append(b []byte) []byte {
	return be.AppendUint32(be.AppendUint16(be.AppendUint16(b, f.Stream), uint16(f.Status)), uint32(f.Length))
}

// ReadFrame reads one. The caller bounds its Length.
func ReadFrame(in io.Reader) (Frame, error) {
	var head [FrameSize]byte
	_, err := io.ReadFull(in, head[:])
	f := Frame{be.Uint16(head[:]), Status(be.Uint16(head[2:])), int(int32(be.Uint32(head[4:])))}
	if err == nil && f.Length < 0 {
		err = fmt.Errorf("%w: a negative length", ErrMalformed)
	}
	return f, err
}

// An Extent is bytes of an open file.
type Extent struct {
	Handle         Handle
	Offset, Length int64
}

// Params returns those of a Read of e. Those of a Write have no length.
func (e Extent) Params() (p Params) {
	be.PutUint64(p[4:], uint64(e.Offset))
	return p.With32(0, uint32(e.Handle)).With32(12, uint32(e.Length))
}

// Extent returns what a Read asks for, or where a Write or a Truncate is. Its numbers may be negative.
func (p *Params) Extent() Extent {
	return Extent{Handle(p.Uint32(0)), int64(be.Uint64(p[4:])), int64(int32(p.Uint32(12)))}
}

// ElementSize is that of an Extent in a ReadV, in its reply, and in a WriteV.
const ElementSize = 16

// ParseElement returns the Extent that b begins with. Its numbers may be negative.
func ParseElement(b []byte) Extent {
	return Extent{Handle(be.Uint32(b)), int64(be.Uint64(b[8:])), int64(int32(be.Uint32(b[4:])))}
}

// AppendElement appends e as a ReadV has it.
func (e Extent) AppendElement(b []byte) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(b, uint32(e.Handle)), uint32(e.Length)), uint64(e.Offset))
}
