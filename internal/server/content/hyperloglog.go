package content

import "strings"

// hyperLogLog returns what identifies the start of a HyperLogLog, and nil for other strings. That leaves out
// the count that PFCOUNT caches and, if the text is the whole value, how its registers are encoded.
func hyperLogLog(text string) []string {
	const dense, sparse, headerSize = "HYLL\x00\x00\x00\x00", "HYLL\x01\x00\x00\x00", 16
	if len(text) <= headerSize || !strings.HasPrefix(text, dense) && !strings.HasPrefix(text, sparse) {
		return nil
	}
	if strings.HasPrefix(text, sparse) {
		if packed, whole := expandRegisters(text[headerSize:]); whole {
			return []string{dense, string(packed)}
		}
	}
	return []string{text[:len(dense)], text[headerSize:]}
}

// expandRegisters turns the runs of the sparse encoding into the dense one.
func expandRegisters(runs string) (packed []byte, whole bool) {
	const registers, bits = 16384, 6
	packed = make([]byte, registers*bits/8+1) // one more, since a register can span two bytes
	at := 0
	for i := 0; i < len(runs) && at <= registers; i++ {
		switch op := int(runs[i]); {
		case op&0x80 != 0: // 1vvvvvnn: n+1 registers of v+1
			for range op&3 + 1 {
				if at < registers {
					value := (op>>2&0x1f + 1) << (at * bits % 8)
					packed[at*bits/8] |= byte(value)
					packed[at*bits/8+1] |= byte(value >> 8)
				}
				at++
			}
		case op&0x40 == 0: // 00nnnnnn: n+1 zeros
			at += op + 1
		case i+1 < len(runs): // 01nnnnnn nnnnnnnn: the same
			i++
			at += op&0x3f<<8 + int(runs[i]) + 1
		default:
			return nil, false
		}
	}
	return packed[:len(packed)-1], at == registers
}
