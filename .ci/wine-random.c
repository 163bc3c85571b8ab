// Rust's standard library takes random bytes from bcryptprimitives.dll, which Wine 8.0 lacks.
// Built under that name, this gets them from the older call that Wine has.
#include <windows.h>

#include <ntsecapi.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE buffer, SIZE_T bytes) {
    return bytes <= MAXDWORD && RtlGenRandom(buffer, (ULONG)bytes);
}
