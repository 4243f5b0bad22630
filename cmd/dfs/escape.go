package main

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// printable quotes text that a terminal would act on rather than show.
func printable(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return text
	}
	return strconv.Quote(text)
}

// escaped is printable for a message that has names in it: it spells out only
// what a terminal would act on.
func escaped(message string) string {
	var text strings.Builder
	for message != "" {
		_, size := utf8.DecodeRuneInString(message)
		if char := message[:size]; printable(char) == char {
			text.WriteString(char)
		} else {
			quoted := strconv.Quote(char)
			text.WriteString(quoted[1 : len(quoted)-1])
		}
		message = message[size:]
	}
	return text.String()
}

// shellWord quotes text for a command that the user may paste into a shell.
func shellWord(text string) string {
	special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/.,:_-+=@", r)
	}
	if text != "" && !strings.ContainsFunc(text, special) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
